//! A caller of the console that shows what a browser hides: statuses, headers and cookies.

use reqwest::header::{COOKIE, HeaderMap, ORIGIN};
use reqwest::{Client, ClientBuilder, RequestBuilder};

use crate::support::*;

pub(super) struct Visitor {
    client: Client,
    base: String,
    /// What it claims in the Origin header of its forms.
    pub(super) origin: String,
    /// As `name=value`.
    pub(super) cookie: String,
}

pub(super) struct Reply {
    pub(super) status: u16,
    pub(super) body: String,
    headers: HeaderMap,
}

impl Visitor {
    pub(super) fn new(server: &Server) -> Self {
        Self::at(super::url(server, ""), Client::builder())
    }

    pub(super) fn with_token(server: &Server, token: &str) -> Self {
        Self {
            cookie: format!("radgate_session={token}"),
            ..Self::new(server)
        }
    }

    pub(super) fn at(base: String, client: ClientBuilder) -> Self {
        let client = client.no_proxy().timeout(TIMEOUT);
        let client = client.redirect(reqwest::redirect::Policy::none());
        Self {
            client: client.pool_max_idle_per_host(0).build().unwrap(),
            origin: base.clone(),
            base,
            cookie: String::new(),
        }
    }

    pub(super) fn get(&self, path: &str) -> Reply {
        self.send(self.client.get(format!("{}{path}", self.base)))
    }

    /// `form` is encoded already.
    pub(super) fn post(&self, path: &str, form: &str) -> Reply {
        let request = self.client.post(format!("{}{path}", self.base));
        self.send(request.header(ORIGIN, &self.origin).body(form.to_owned()))
    }

    /// Fetches the form and sends it as `root`, with `more` fields.
    pub(super) fn sign_in(&mut self, password: &str, more: &str) -> Reply {
        self.cookie.clear();
        let form = self.get("/sign-in");
        self.cookie = form.cookie().into();
        let token = form.form_token();
        let fields = format!("csrf={token}&username=root&password={password}&{more}");
        self.post("/sign-in", &fields)
    }

    fn send(&self, request: RequestBuilder) -> Reply {
        runtime().block_on(async {
            let response = request.header(COOKIE, &self.cookie).send().await.unwrap();
            Reply {
                status: response.status().as_u16(),
                headers: response.headers().clone(),
                body: response.text().await.unwrap(),
            }
        })
    }
}

impl Reply {
    /// Empty if there is none.
    pub(super) fn header(&self, name: &str) -> &str {
        let value = self.headers.get(name);
        value.map_or("", |value| value.to_str().unwrap())
    }

    pub(super) fn cookie(&self) -> &str {
        self.header("set-cookie").split(';').next().unwrap()
    }

    #[track_caller]
    pub(super) fn form_token(&self) -> &str {
        self.between("name=\"csrf\" value=\"", "\"")
    }

    #[track_caller]
    pub(super) fn between(&self, before: &str, after: &str) -> &str {
        assert_contains(&self.body, before);
        let (_, rest) = self.body.split_once(before).unwrap();
        rest.split_once(after).unwrap().0
    }
}
