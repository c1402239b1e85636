//! NASes that take CoA and Disconnect requests (RFC 5176).

use super::{Config, FreeRadius, HOME_SECRET, Home, Nas, Port, Server};

/// It acknowledges every request, and writes it to its `detail` file.
pub(crate) fn freeradius_as_nas(port: &Port) -> FreeRadius {
    let listener = format!("listen {{\ntype = coa\nipaddr = 127.0.0.1\nport = {port}\n}}");
    FreeRadius::start_with("", &format!("{listener}\nrecv-coa {{\ndetail\n}}"))
}

/// It acknowledges every request, and keeps it for [`Home::take`].
pub(crate) fn mock_nas() -> Home {
    Home::scripted("nas", |request| Some((request.code() + 1, Vec::new())))
}

impl Config {
    /// The client `nas` takes its requests at the mock, and so has the mock's secret.
    pub(crate) fn with_coa_nas(self, nas: &Home) -> Self {
        let port = nas.address().port();
        self.toml(format!(
            "clients.nas = {{ secret = '{HOME_SECRET}', coa_port = {port} }}"
        ))
    }
}

impl Server {
    /// [`Server::acct_nas`] for a server that is [`Config::with_coa_nas`].
    pub(crate) fn coa_client_nas(&self) -> Nas {
        Nas::new("127.0.0.1", self.config.acct.address(), HOME_SECRET)
    }
}
