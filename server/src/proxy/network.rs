use radgate_pipeline::flow::{HomeReply, NasRequest, Network};
use radgate_pipeline::{BoxFuture, Host, Pipeline, PoolId, Request};

use super::nas::NasExchange;
use crate::config::Config;

impl Network for Config {
    fn forward<'a>(
        &'a self,
        pool: PoolId,
        request: &'a Request,
    ) -> BoxFuture<'a, Result<HomeReply, String>> {
        Box::pin(self.homes.forward(
            pool,
            request,
            &self.pipeline.dictionary,
            self.settings.max_request_time,
        ))
    }

    fn send_to_nas(&self, request: NasRequest) -> BoxFuture<'static, Result<HomeReply, String>> {
        let exchange = NasExchange::prepare(self, &request);
        Box::pin(async { exchange?.run().await })
    }
}

impl Host for Config {
    fn pipeline(&self) -> &Pipeline {
        &self.pipeline
    }
}
