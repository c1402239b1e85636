use std::fs;
use std::net::UdpSocket;
use std::path::Path;
use std::process::Command;

use super::{Config, Process, wait_until};

pub(crate) const PCAP: &str = "dumpcap -q -P -i lo -w";

/// A capture in progress. It needs [`super::in_own_namespace`].
pub(crate) struct Capture {
    _process: Process,
    path: String,
}

impl Capture {
    /// `command` ends with the option that takes the file.
    pub(crate) fn start(config: &Config, name: &str, command: &str) -> Self {
        let path = config.path(name).to_str().unwrap().to_owned();
        let words: Vec<_> = command.split(' ').collect();
        let mut process = Process::spawn(Command::new(words[0]).args(&words[1..]).arg(&path));
        process.wait_until_ready("File: ");
        Self {
            _process: process,
            path,
        }
    }

    pub(crate) fn finish(self) -> String {
        wait_until_captured(self.path.as_ref());
        self.path
    }
}

/// A capture is complete once it holds a datagram that is sent last.
pub(crate) fn wait_until_captured(path: &Path) {
    let mark = format!("the end of {}", path.display()).into_bytes();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.send_to(&mark, socket.local_addr().unwrap()).unwrap();
    wait_until("the capture is written", || {
        let captured = fs::read(path).unwrap();
        captured.windows(mark.len()).any(|bytes| bytes == mark)
    });
}
