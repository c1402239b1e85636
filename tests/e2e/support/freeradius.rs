use std::fs;
use std::process::Command;

use super::{Config, HOME_SECRET, Process, run};

pub(crate) const STOCK_RADDB: &str = "/etc/freeradius/3.0";

/// A real FreeRADIUS on loopback that owes nothing to /etc/freeradius. It checks passwords
/// against a `users` file, and writes accounting to the file `detail`.
pub(crate) struct FreeRadius {
    _process: Process,
    /// Its ports and its directory.
    pub(crate) config: Config,
}

impl FreeRadius {
    pub(crate) fn start(users: &str) -> Self {
        Self::start_with(users, "")
    }

    /// `more` goes into its `server` section.
    pub(crate) fn start_with(users: &str, more: &str) -> Self {
        let config = Config::empty().file("users", format!("{users}\n"));
        config.write("radiusd.conf", main_file(&config, more));
        Self {
            _process: run_freeradius(&config),
            config,
        }
    }

    /// Settings with which radgate sends the realm example.com here, stripped.
    pub(crate) fn realm(&self) -> String {
        let (auth, acct) = (self.config.auth.address(), self.config.acct.address());
        format!(
            "realms.'example.com' = {{ pool = 'main', strip = true }}
             pools.main.servers = ['freeradius']
             [home_servers.freeradius]
             address = '{auth}'
             acct_address = '{acct}'
             secret = '{HOME_SECRET}'
             response_window = '25s'"
        )
    }
}

/// Serves a directory of FreeRADIUS's, and returns when it is ready.
#[track_caller]
pub(crate) fn run_freeradius(raddb: &Config) -> Process {
    let mut command = Command::new("/usr/sbin/freeradius");
    command.args(["-fxx", "-l", "stdout", "-d"]);
    let mut process = Process::spawn(command.arg(raddb.directory()));
    process.wait_until_ready("Ready to process requests");
    process
}

/// A copy of the configuration that Debian's package installs.
pub(crate) fn stock_raddb() -> Config {
    let copy = Config::empty();
    let is_readable = fs::read_dir(STOCK_RADDB).is_ok();
    let reader = if is_readable { "tar" } else { "sudo -n tar" };
    let script = format!("{reader} -C {STOCK_RADDB} -c . | tar -x --no-same-owner");
    let mut command = Command::new("sh");
    command.args(["-c", &script]).current_dir(copy.directory());
    let output = run(&mut command, "").output;
    assert!(
        copy.path("radiusd.conf").exists(),
        "this test reads {STOCK_RADDB}: run it as root, in the group freerad, or with sudo\n{output}"
    );
    copy
}

pub(crate) fn stock_file(name: &str) -> String {
    stock_raddb().read(name)
}

/// FreeRADIUS's `listen` blocks for the two ports of `config`.
pub(crate) fn listen_blocks(config: &Config) -> String {
    let block = |kind, port| {
        format!("listen {{\n type = {kind}\n ipaddr = 127.0.0.1\n port = {port}\n}}\n")
    };
    block("auth", &config.auth) + &block("acct", &config.acct)
}

fn main_file(config: &Config, more: &str) -> String {
    let (directory, listeners) = (config.directory().display(), listen_blocks(config));
    format!(
        "
prefix = /usr
localstatedir = {directory}
logdir = {directory}
run_dir = {directory}
libdir = /usr/lib/freeradius
max_requests = 16384
security {{
    reject_delay = 0
    status_server = yes
}}
client radgate {{
    ipaddr = 127.0.0.1
    secret = {HOME_SECRET}
    require_message_authenticator = yes
}}
modules {{
    pap {{
    }}
    expr {{
    }}
    chap {{
    }}
    mschap {{
    }}
    expiration {{
    }}
    logintime {{
    }}
    files {{
        filename = {directory}/users
    }}
    detail {{
        filename = {directory}/detail
    }}
}}
server default {{
    {listeners}
    authorize {{
        files
        expiration
        logintime
        chap
        mschap
        pap
    }}
    authenticate {{
        pap
        chap
        mschap
    }}
    accounting {{
        detail
    }}
    {more}
}}
"
    )
}
