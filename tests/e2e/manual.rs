//! Runs the tutorial, the cookbook and the guides from their Markdown.
//! Every fenced block is one of these:
//!
//! - `LANGUAGE file=PATH` or `LANGUAGE append=PATH`: text for that file.
//! - `console`: shell commands after `$ `, each followed by all of its output. A line of `...`
//!   stands for any lines, and `...` within a line for any text. A command must exit with 0 unless
//!   it ends in `# exits 1`. One that ends in `&` is a server, which stays up.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::Command;

use crate::support::*;

const ANYTHING: &str = "...";

#[test]
fn the_tutorial_does_what_it_shows() {
    let page = fs::read_to_string(repository("docs/tutorials/first-login.md")).unwrap();
    let mut reader = Reader::new();
    reader.follow(&page);
    for command in ["init", "check", "explain", "test", "replay", "client"] {
        let wanted = format!("radgate {command} ");
        let was_run = reader.commands.iter().any(|line| line.contains(&wanted));
        assert!(was_run, "the tutorial never runs {command}");
    }
}

#[test]
fn the_wifi_and_eduroam_guides_do_what_they_show() {
    for name in ["docs/tutorials/wifi.md", "docs/how-to/eduroam.md"] {
        let mut reader = Reader::new();
        reader.follow(&fs::read_to_string(repository(name)).unwrap());
        assert!(!reader.commands.is_empty(), "{name} runs nothing");
    }
}

#[test]
fn every_recipe_is_free_of_warnings_and_tests_all_its_branches() {
    let page = fs::read_to_string(repository("docs/how-to/cookbook.md")).unwrap();
    let (start, recipes) = page.split_once("\n## ").unwrap();
    for recipe in recipes.split("\n## ") {
        let mut reader = Reader::new();
        reader.follow(start);
        reader.follow(recipe);
        assert_contains(reader.commands.last().unwrap(), "radgate test");
        reader.run_command("radgate check -d .", &[". is fine"]);
        let coverage = run(reader.place.command("test").arg("--coverage"), "").succeeds();
        assert!(!coverage.contains("policy.txt:"), "{recipe}\n{coverage}");
    }
}

#[test]
fn untrue_output_and_blocks_that_would_not_run_are_caught() {
    let follows = |page: &'static str| {
        std::thread::spawn(|| Reader::new().follow(page))
            .join()
            .is_ok()
    };
    assert!(follows("```console\n$ seq 9 12\n9\n...\n...2\n```\n"));
    for page in [
        "```console\n$ seq 2\n1\n```\n",
        "```console\n$ seq 2\n...\n3\n```\n",
        "```console\n$ false\n```\n",
        "```console\nseq 1\n```\n",
        "```console\n$ true\n",
        "```sh\ntrue\n```\n",
        "~~~console\n$ true\n~~~\n",
        "Run:\n\n    true\n",
    ] {
        assert!(!follows(page), "{page}");
    }
}

/// Someone who follows a page in a directory of their own.
struct Reader {
    servers: Vec<Process>,
    place: Config,
    commands: Vec<String>,
}

impl Reader {
    fn new() -> Self {
        Self {
            servers: Vec::new(),
            place: Config::empty(),
            commands: Vec::new(),
        }
    }

    fn follow(&mut self, page: &str) {
        let mut lines = page.lines();
        while let Some(line) = lines.next() {
            let Some(label) = line.strip_prefix("```") else {
                let is_code = line.starts_with("    ") || line.starts_with('\t');
                let is_fence = line.contains("```") || line.contains("~~~");
                assert!(!is_code && !is_fence, "this would not be run: {line}");
                continue;
            };
            let mut body = Vec::new();
            loop {
                match lines.next().expect("a block has no end") {
                    "```" => break,
                    line => body.push(line),
                }
            }
            match label.split([' ', '=']).collect::<Vec<_>>()[..] {
                ["console"] => self.run_session(&body),
                [_, "file", path] => self.write(path, &body, false),
                [_, "append", path] => self.write(path, &body, true),
                _ => panic!("a block labelled {label:?} would not be run"),
            }
        }
    }

    fn write(&self, name: &str, lines: &[&str], append: bool) {
        let path = self.place.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let mut options = OpenOptions::new();
        options.write(true).mode(0o600).append(append);
        let mut file = options
            .create(!append)
            .truncate(!append)
            .open(path)
            .unwrap();
        writeln!(file, "{}", lines.join("\n")).unwrap();
    }

    fn run_session(&mut self, lines: &[&str]) {
        for exchange in lines.chunk_by(|_, next| !next.starts_with("$ ")) {
            let line = exchange[0]
                .strip_prefix("$ ")
                .expect("output, of no command");
            self.run_command(line, &exchange[1..]);
        }
    }

    fn run_command(&mut self, line: &str, shown: &[&str]) {
        self.commands.push(line.to_owned());
        let mut output = if let Some(server) = line.strip_suffix(" &") {
            self.start_server(server)
        } else {
            let Finished { code, output } = run(&mut self.shell(line), "");
            let expected = i32::from(line.ends_with("# exits 1"));
            assert_eq!(code, Some(expected), "$ {line}\n{output}");
            output
        };
        for (usual, ours) in self.ports() {
            output = output.replace(&ours, usual);
        }
        let lines: Vec<_> = output.lines().map(str::trim_end).collect();
        assert!(
            lines_match(shown, &lines),
            "the page differs from:\n$ {line}\n{output}"
        );
    }

    fn start_server(&mut self, line: &str) -> String {
        let directory = line.rsplit_once("-d ").unwrap().1;
        let name = format!("{directory}/radiusd.toml");
        self.place
            .write(&name, self.with_our_ports(&self.place.read(&name)));
        let mut server = Process::spawn(&mut self.shell(&format!("exec {line}")));
        server.wait_for_log("Ready to process requests");
        assert!(server.is_running());
        let log = server.log();
        self.servers.push(server);
        log
    }

    fn shell(&self, line: &str) -> Command {
        let binaries = Path::new(env!("CARGO_BIN_EXE_radgate")).parent().unwrap();
        let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
        let mut shell = Command::new("sh");
        shell.arg("-c").arg(self.with_our_ports(line));
        shell.current_dir(self.place.directory());
        shell.env("PATH", path).env("TZ", "UTC");
        shell
    }

    fn ports(&self) -> [(&'static str, String); 2] {
        [
            ("127.0.0.1:1812", self.place.auth.address().to_string()),
            ("127.0.0.1:1813", self.place.acct.address().to_string()),
        ]
    }

    fn with_our_ports(&self, text: &str) -> String {
        // The quote and the space keep a port such as 18120 from being replaced in its turn.
        let mut text = text.to_owned();
        for (usual, ours) in self.ports() {
            for end in ['"', ' '] {
                text = text.replace(&format!("{usual}{end}"), &format!("{ours}{end}"));
            }
        }
        let port = self.place.auth.address().port();
        text.replace("-p 1812 ", &format!("-p {port} "))
    }
}

fn lines_match(shown: &[&str], actual: &[&str]) -> bool {
    match (shown, actual) {
        ([ANYTHING, rest @ ..], _) => {
            (0..=actual.len()).any(|skipped| lines_match(rest, &actual[skipped..]))
        }
        ([pattern, shown @ ..], [line, actual @ ..]) => {
            line_matches(pattern, line) && lines_match(shown, actual)
        }
        _ => shown.is_empty() && actual.is_empty(),
    }
}

fn line_matches(pattern: &str, line: &str) -> bool {
    let Some((start, rest)) = pattern.split_once(ANYTHING) else {
        return pattern == line;
    };
    line.strip_prefix(start).is_some_and(|line| {
        let mut endings = (0..=line.len()).filter_map(|at| line.get(at..));
        endings.any(|ending| line_matches(rest, ending))
    })
}
