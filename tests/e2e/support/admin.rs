use std::net::SocketAddr;

use serde_json::{Value, json};
use toml::Table;

use super::{Config, Port, Server, http_exchange, radgate, run};

/// The password of `root`, whom [`Server::api`] makes.
pub(crate) const ROOT_PASSWORD: &str = "correct horse battery staple";

impl Config {
    /// Adds an admin listener to the listeners that are there.
    pub(crate) fn with_admin(mut self) -> Self {
        let port = Port::reserve();
        let mut listener = Table::new();
        listener.insert("type".into(), "admin".into());
        listener.insert("address".into(), port.address().to_string().into());
        let mut settings: Table = self.read("radiusd.toml").parse().unwrap();
        let listeners = settings["listen"].as_array_mut().unwrap();
        listeners.push(listener.into());
        self.write("radiusd.toml", settings.to_string());
        self.admin = Some(port);
        self
    }
}

impl Server {
    pub(crate) fn admin_address(&self) -> SocketAddr {
        let port = self.config.admin.as_ref();
        port.expect("`with_admin` was called").address()
    }

    /// Makes an account with the role `admin`, from the command line.
    #[track_caller]
    pub(crate) fn create_admin(&self, name: &str, password: &str) {
        let mut command = radgate(&["admin", "create", name, "-d"]);
        run(command.arg(self.config.directory()), password).succeeds();
    }

    /// Makes `root` and signs in, so it is called once for each database.
    #[track_caller]
    pub(crate) fn api(&self) -> Api {
        self.create_admin("root", ROOT_PASSWORD);
        self.sign_in("root", ROOT_PASSWORD)
    }

    #[track_caller]
    pub(crate) fn sign_in(&self, name: &str, password: &str) -> Api {
        let credentials = json!({ "username": name, "password": password });
        let anonymous = self.api_with("");
        let (status, body) = anonymous.call("POST", "/v1/auth/login", Some(credentials));
        assert_eq!(status, 200, "{body}");
        self.api_with(body["token"].as_str().unwrap())
    }

    /// An empty token is not sent.
    pub(crate) fn api_with(&self, token: &str) -> Api {
        Api {
            address: self.admin_address(),
            token: token.to_owned(),
        }
    }

    /// With no token.
    #[track_caller]
    pub(crate) fn http_get(&self, path: &str) -> (u16, String) {
        self.api_with("").send("GET", path, "")
    }
}

/// A caller of the admin API.
#[derive(Clone)]
pub(crate) struct Api {
    pub(crate) address: SocketAddr,
    pub(crate) token: String,
}

impl Api {
    /// An empty reply is `null`.
    #[track_caller]
    pub(crate) fn call(&self, method: &str, path: &str, body: Option<Value>) -> (u16, Value) {
        let body = body.map(|body| body.to_string()).unwrap_or_default();
        let (status, text) = self.send(method, path, &body);
        if text.is_empty() {
            return (status, Value::Null);
        }
        match serde_json::from_str(&text) {
            Ok(value) => (status, value),
            Err(_) => panic!("{method} {path} gave {status} and no JSON: {text}"),
        }
    }

    /// The call must succeed.
    #[track_caller]
    pub(crate) fn ok(&self, method: &str, path: &str, body: Option<Value>) -> Value {
        let (status, value) = self.call(method, path, body);
        assert!(status < 300, "{method} {path} gave {status}: {value}");
        value
    }

    /// The items of every page of a list. `path` has a query, which may be empty.
    #[track_caller]
    pub(crate) fn all(&self, path: &str) -> Vec<Value> {
        let mut items = Vec::new();
        let mut page = self.ok("GET", path, None);
        loop {
            items.append(page["items"].as_array_mut().unwrap());
            let Some(cursor) = page["next"].as_str() else {
                return items;
            };
            page = self.ok("GET", &format!("{path}&cursor={cursor}"), None);
        }
    }

    /// Speaks HTTP/1.0, so that the reply is never chunked.
    #[track_caller]
    pub(crate) fn send(&self, method: &str, path: &str, body: &str) -> (u16, String) {
        let mut request = format!("{method} {path} HTTP/1.0\r\nHost: {}\r\n", self.address);
        if !self.token.is_empty() {
            request += &format!("Authorization: Bearer {}\r\n", self.token);
        }
        if !body.is_empty() {
            request += "Content-Type: application/json\r\n";
        }
        request += &format!("Content-Length: {}\r\n\r\n{body}", body.len());
        let reply = http_exchange(self.address, &request);
        let (head, body) = reply.split_once("\r\n\r\n").unwrap();
        let status = head.split(' ').nth(1).unwrap();
        (status.parse().unwrap(), body.to_owned())
    }
}
