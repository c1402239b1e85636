//! `home_server` blocks.

use std::net::IpAddr;

use super::{Converter, Traffic};
use crate::entry::Entry;
use crate::findings::Weight;
use crate::listeners::Transport;
use crate::reader::ADDRESS_KEYS;
use crate::tls;
use crate::tree::Block;

/// FreeRADIUS's default. Ours is too short for a server that waits for a second factor.
pub(super) const RESPONSE_WINDOW: i64 = 30;

impl<'a> Converter<'a> {
    /// Of the home servers of this name, the one for this traffic.
    pub(super) fn home_block(&self, name: &str, traffic: Traffic) -> Option<&'a Block> {
        let namesakes = self.home_blocks.get(name)?;
        let found = namesakes.iter().find(|block| takes(block, traffic));
        found.or(namesakes.first()).copied()
    }

    pub(super) fn home(&mut self, block: &Block) -> Option<String> {
        if let Some(known) = self.converted.get(&block.place) {
            return known.clone();
        }
        block.is_read.set(true);
        let name = self.read_home(block).map(|home| self.add_home(home));
        if name.is_none() {
            block.mark_all_read();
        }
        self.converted.insert(block.place.clone(), name.clone());
        name
    }

    pub(super) fn add_home(&mut self, mut home: Entry) -> String {
        let name = self.home_names.claim(&home.name);
        home.name.clone_from(&name);
        self.proxy.homes.push(home);
        name
    }

    fn read_home(&self, block: &Block) -> Option<Entry> {
        let reader = self.reader;
        let Some(host) = block.any(&ADDRESS_KEYS).map(|address| address.text()) else {
            let what = format!(
                "`{}` has no address, and no request is proxied to a site",
                block.label()
            );
            reader.findings.blocking(
                &block.place,
                what,
                "move what it did into the site that takes the request",
            );
            return None;
        };
        let kind = block.text("type").unwrap_or_default();
        let transport = Transport::of(block);
        let address = with_port(
            &host,
            reader.port(block).unwrap_or(transport.usual_port(&kind)),
        );
        let mut home = Entry::new(block.label(), &block.place);
        home.put("address", &*address);
        if kind == "acct" && transport == Transport::Udp {
            home.put("acct_address", address);
        }
        transport.write(&mut home);
        match block.block("tls") {
            Some(settings) => self.read_tls(block, settings, &mut home),
            None => home.put("secret", reader.required_secret(block)?),
        }
        if let Some(source) = block
            .any(&["src_ipaddr"])
            .filter(|source| source.text() != "*")
        {
            let address = reader.address("ipaddr", &source.text(), &source.place)?;
            home.put("source_address", address.to_string());
        }
        // In 2.x this says whether requests are signed, which ours always are.
        if reader.origin.is_version_2 {
            block.pass_over(&["require_message_authenticator"]);
        } else {
            home.copy_switch(block, "require_message_authenticator");
        }
        self.read_health(block, &mut home);
        self.allow_return(&host, &mut home);
        Some(home)
    }

    fn read_tls(&self, block: &Block, settings: &Block, home: &mut Entry) {
        let mut table = tls::convert(settings, self.reader);
        if let Some(name) = settings.any(&["hostname"]) {
            table.insert("server_name".into(), name.text().into());
        } else {
            let what = "the home server's certificate must now have its host in subjectAltName";
            self.reader.findings.replaced(
                &settings.place,
                what,
                "if it has another name, set `tls.server_name`",
            );
        }
        home.put("tls", table);
        let secret = block
            .any(&["secret"])
            .filter(|secret| secret.text() != "radsec");
        let instead = "set the peer's to `radsec`, as it always is over TLS";
        self.reader.findings.lacks(Weight::LeftOut, secret, instead);
    }

    fn read_health(&self, block: &Block, home: &mut Entry) {
        let reader = self.reader;
        let window = reader
            .seconds(block.any(&["response_window"]))
            .unwrap_or(RESPONSE_WINDOW);
        home.put_seconds("response_window", Some(window), 5);
        home.put_seconds(
            "zombie_period",
            reader.seconds(block.any(&["zombie_period"])),
            20,
        );
        let check = block.any(&["status_check"]);
        if check.is_some_and(|check| check.text() == "status-server") {
            home.put_seconds(
                "check_interval",
                reader.seconds(block.any(&["check_interval"])),
                10,
            );
            let answers = reader.number(block.any(&["num_answers_to_alive"]), 1..=100);
            if let Some(answers) = answers.filter(|answers| *answers != 3) {
                home.put("answers_to_revive", answers);
            }
        } else {
            home.put("status_check", "none");
            let instead = "if the server answers Status-Server, remove `status_check = \"none\"`";
            reader.findings.lacks(
                Weight::LeftOut,
                check.filter(|it| it.text() == "request"),
                instead,
            );
            block.pass_over(&[
                "username",
                "password",
                "check_interval",
                "num_answers_to_alive",
            ]);
        }
        home.put_seconds(
            "revive_interval",
            reader.seconds(block.any(&["revive_interval"])),
            60,
        );
        let most = reader.number(block.any(&["max_outstanding"]), 1..=i64::MAX);
        if let Some(most) = most.filter(|most| *most != 16_384) {
            home.put("max_outstanding", most.min(65_536));
        }
    }

    /// FreeRADIUS sends a request back to the host that it came from.
    pub(super) fn allow_return(&self, host: &str, home: &mut Entry) {
        let address = host.parse::<IpAddr>().ok();
        if host == "localhost" || address.is_some_and(|address| address.is_loopback()) {
            home.put("loop_prevention", false);
        } else if address.is_some_and(|it| {
            self.clients
                .iter()
                .any(|client| client.network.contains(&it))
        }) {
            let what = format!("{host} is a client too, and never gets its own requests back");
            self.reader.findings.replaced(
                &home.place,
                what,
                "if it should, set `loop_prevention = false`",
            );
        }
    }
}

pub(super) fn takes(home: &Block, traffic: Traffic) -> bool {
    let kind = home.text("type").unwrap_or_else(|| "auth".into());
    kind.contains(match traffic {
        Traffic::Logins => "auth",
        Traffic::Accounting => "acct",
    })
}

pub(super) fn with_port(host: &str, port: u16) -> String {
    match host.trim_matches(['[', ']']) {
        host if host.contains(':') => format!("[{host}]:{port}"),
        host => format!("{host}:{port}"),
    }
}
