use radgate_pipeline::flow::{HomeReply, NasRequest, Network, NetworkError};
use radgate_pipeline::{BoxFuture, Host, Pipeline, PoolId, Request};

use super::nas::NasExchange;
use crate::config::Config;

impl Network for Config {
    fn forward<'a>(
        &'a self,
        pool: PoolId,
        request: &'a Request,
    ) -> BoxFuture<'a, Result<HomeReply, NetworkError>> {
        Box::pin(self.homes.forward(
            pool,
            request,
            &self.pipeline.dictionary,
            self.settings.max_requests,
        ))
    }

    fn send_to_nas(
        &self,
        request: NasRequest,
    ) -> BoxFuture<'static, Result<HomeReply, NetworkError>> {
        let exchange = NasExchange::prepare(self, &request);
        Box::pin(async { exchange?.run().await })
    }
}

impl Host for Config {
    fn pipeline(&self) -> &Pipeline {
        &self.pipeline
    }
}
