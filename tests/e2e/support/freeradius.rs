use std::process::Command;

use super::{Config, HOME_SECRET, Process};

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
        let mut command = Command::new("/usr/sbin/freeradius");
        command
            .args(["-fxx", "-l", "stdout", "-d"])
            .arg(config.directory());
        let mut process = Process::spawn(&mut command);
        process.wait_until_ready("Ready to process requests");
        Self {
            _process: process,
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

fn main_file(config: &Config, more: &str) -> String {
    let (directory, auth, acct) = (config.directory().display(), &config.auth, &config.acct);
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
    listen {{
        type = auth
        ipaddr = 127.0.0.1
        port = {auth}
    }}
    listen {{
        type = acct
        ipaddr = 127.0.0.1
        port = {acct}
    }}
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
