use std::process::Command;

use tempfile::TempDir;

use super::{Finished, Port, Process, Signal, run, wait_until};

/// A throwaway Redis on loopback: one node, or a cluster of three. Its data outlives a restart.
pub(crate) struct Redis {
    nodes: Vec<Node>,
}

struct Node {
    process: Option<Process>,
    directory: TempDir,
    port: Port,
    /// Where the nodes of a cluster talk to each other.
    bus: Option<Port>,
}

impl Redis {
    /// The password in [`Self::url`], which no log may show.
    pub(crate) const PASSWORD: &str = "password-of-the-test-redis";

    #[track_caller]
    pub(crate) fn start() -> Self {
        Self {
            nodes: vec![Node::start(None)],
        }
    }

    #[track_caller]
    pub(crate) fn start_cluster() -> Self {
        let nodes: Vec<_> = (0..3).map(|_| Node::start(Some(Port::reserve()))).collect();
        let slots = ["0 5460", "5461 10922", "10923 16383"];
        for (index, node) in nodes.iter().enumerate() {
            node.expect_ok(&format!("CLUSTER ADDSLOTSRANGE {}", slots[index]));
            node.expect_ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        }
        for (index, node) in nodes.iter().enumerate() {
            for other in &nodes[..index] {
                let bus = other.bus.as_ref().unwrap();
                node.expect_ok(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", other.port));
            }
        }
        let cluster = Self { nodes };
        cluster.wait_until_whole();
        cluster
    }

    pub(crate) fn url(&self) -> String {
        let addresses: Vec<_> = self
            .nodes
            .iter()
            .map(|node| node.port.address().to_string())
            .collect();
        let scheme = if addresses.len() > 1 {
            "redis+cluster"
        } else {
            "redis"
        };
        format!("{scheme}://:{}@{}", Self::PASSWORD, addresses.join(","))
    }

    /// Runs a command on whichever node has its key, and returns the answer.
    #[track_caller]
    pub(crate) fn command(&self, line: &str) -> String {
        self.nodes[0].command(line)
    }

    /// Deletes the keys that match, on every node.
    #[track_caller]
    pub(crate) fn delete(&self, pattern: &str) {
        for node in &self.nodes {
            for key in node.command(&format!("KEYS {pattern}")).lines() {
                node.command(&format!("DEL {key}"));
            }
        }
    }

    /// The data stays.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        for mut process in self.nodes.iter_mut().filter_map(|node| node.process.take()) {
            process.signal(Signal::SIGTERM);
            process.wait();
        }
    }

    /// Stops the nodes if they run, and starts them on the same ports and data.
    #[track_caller]
    pub(crate) fn restart(&mut self) {
        self.stop();
        self.nodes.iter_mut().for_each(Node::launch);
        self.wait_until_whole();
    }

    /// With SIGSTOP its connections stay open, and nothing is answered until SIGCONT.
    pub(crate) fn signal(&self, signal: Signal) {
        for process in self.nodes.iter().filter_map(|node| node.process.as_ref()) {
            process.signal(signal);
        }
    }

    #[track_caller]
    fn wait_until_whole(&self) {
        for node in self.nodes.iter().filter(|node| node.bus.is_some()) {
            wait_until("the cluster is whole", || {
                std::thread::sleep(std::time::Duration::from_millis(100));
                node.command("CLUSTER INFO").contains("cluster_state:ok")
            });
        }
    }
}

impl Node {
    #[track_caller]
    fn start(bus: Option<Port>) -> Self {
        let mut node = Self {
            process: None,
            directory: TempDir::with_prefix("radgate-test-redis-").unwrap(),
            port: Port::reserve(),
            bus,
        };
        node.launch();
        node
    }

    #[track_caller]
    fn launch(&mut self) {
        let mut command = Command::new("redis-server");
        command.current_dir(self.directory.path());
        command.args(["--bind", "127.0.0.1", "--port", &self.port.to_string()]);
        command.args(["--requirepass", Redis::PASSWORD, "--save", ""]);
        command.args(["--appendonly", "yes", "--appendfsync", "no"]);
        if let Some(bus) = &self.bus {
            command.args([
                "--cluster-enabled",
                "yes",
                "--cluster-port",
                &bus.to_string(),
            ]);
        }
        let process = self.process.insert(Process::spawn(&mut command));
        process.wait_until_ready("Ready to accept connections");
    }

    #[track_caller]
    fn command(&self, line: &str) -> String {
        let mut client = Command::new("redis-cli");
        client.env("REDISCLI_AUTH", Redis::PASSWORD);
        client.args(["-c", "-h", "127.0.0.1", "-p", &self.port.to_string()]);
        let Finished { code, output } = run(client.args(line.split(' ')), "");
        assert_eq!(code, Some(0), "{line}\n{output}");
        output.trim_end().to_owned()
    }

    #[track_caller]
    fn expect_ok(&self, line: &str) {
        assert_eq!(self.command(line), "OK", "{line}");
    }
}
