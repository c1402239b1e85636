//! What `radgate import` makes of FreeRADIUS's modules.

mod compared;
mod eap;
mod files;
mod ldap;
mod others;
mod scripts;
mod sql;

use super::*;

/// A small raddb directory, and the directory that it is imported into.
struct Move {
    from: Config,
    to: Config,
}

const BASICS: &str = "pap {\n}\nchap {\n}\nmschap {\n}\n";
const FILES: &str = "files {\n filename = ${confdir}/users\n}\n";
const LOGIN: &str = "authorize {\n files\n chap\n pap\n}\nauthenticate {\n pap\n chap\n}\n";

impl Move {
    fn new(modules: &str, sections: &str) -> Self {
        Self::with_servers(modules, sections, "")
    }

    fn with_servers(modules: &str, sections: &str, servers: &str) -> Self {
        let (from, to) = (Config::empty(), Config::empty());
        let listeners = listen_blocks(&to);
        let main = format!(
            "raddbdir = /srv/raddb\nconfdir = ${{raddbdir}}\nmodconfdir = ${{confdir}}/mods-config\n\
             cadir = ${{confdir}}/certs\nlogdir = /var/log/old\nradacctdir = ${{logdir}}/radacct\n\
             max_requests = 16384\nsecurity {{\n reject_delay = 0\n}}\n\
             thread pool {{\n start_servers = 5\n max_servers = 32\n\
              min_spare_servers = 3\n max_spare_servers = 10\n}}\n\
             client nas {{\n ipaddr = 127.0.0.1\n secret = {SECRET}\n}}\n\
             modules {{\n{BASICS}{modules}\n}}\n\
             server default {{\n\
             {listeners}{sections}\n}}\n{servers}"
        );
        let from = from.file("radiusd.conf", main).users("");
        Self { from, to }
    }

    fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.from.write(name, content);
        self
    }

    #[track_caller]
    fn edited(self, old: &str, new: &str) -> Self {
        replace(&self.from, "radiusd.conf", old, new);
        self
    }

    fn of_version_2(self) -> Self {
        self.edited("modconfdir =", "unused =").file("eap.conf", "")
    }

    /// Gives the report.
    #[track_caller]
    fn import(&self) -> String {
        import(&self.from, &self.to)
    }

    #[track_caller]
    fn imported(self) -> Config {
        self.import();
        assert_loads(&self.to);
        self.to
    }

    /// The result must fail `check`, which must say `reason`.
    #[track_caller]
    fn assert_blocked(self, reason: &str) {
        self.import();
        self.to.assert_refused(&[reason]);
    }
}

#[track_caller]
fn assert_module(config: &Config, name: &str, expected: &str) {
    let expected: Table = expected.parse().unwrap();
    assert_eq!(
        settings(config)["modules"].get(name),
        Some(&expected.into())
    );
}

#[test]
fn a_method_that_a_site_does_not_list_stays_off() {
    let only_chap = "authorize {\n files\n chap\n}\nauthenticate {\n chap\n}\n";
    let server = Move::new(FILES, only_chap).imported().start();
    let nas = server.nas();
    nas.expect(&nas.alice(&[]), REJECT);
    nas.expect(&nas.chap("alice", "wonderland"), ACCEPT);
}

#[test]
fn a_command_that_cannot_be_carried_over_blocks() {
    let program =
        format!("{LOGIN}post-auth {{\n update reply {{\n &Reply-Message := `%{{Class}}`\n}}\n}}\n");
    Move::new(FILES, &program).assert_blocked("radiusd.conf:");
    let cache = format!(
        "{FILES}cache {{\n key = x\n update {{\n &control:Expiration := `/bin/date`\n}}\n}}\n"
    );
    Move::new(&cache, &LOGIN.replacen("files", "cache\n files", 1)).assert_blocked("backticks");
}
