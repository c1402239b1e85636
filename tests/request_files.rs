//! The source files in which one plain PAP request runs code. To see them, run
//! `tests/run --test request_files -- --nocapture`.

#[path = "bench/callgrind.rs"]
mod callgrind;

use std::collections::{HashMap, HashSet};
use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use radgate_radius::codec::{Encoding, PacketWriter};
use radgate_radius::{Dictionary, PacketCode, Pair, SharedSecret, known};
use tempfile::TempDir;

use crate::callgrind::Callgrind;

const RADGATE: &str = env!("CARGO_BIN_EXE_radgate");
const SECRET: &str = "a-long-shared-secret";
/// As many as a newcomer can be asked to read.
const MAX_FILES: usize = 20;
/// Long enough for a server with nothing to do to wake up a few times.
const IDLE_TIME: Duration = Duration::from_millis(500);

#[test]
fn the_architecture_page_names_each_file_of_a_pap_request() -> Result<()> {
    let files = files_of_a_pap_request()?;
    for (index, file) in files.iter().enumerate() {
        println!("{:2}. {file}", index + 1);
    }
    for part in ["server/", "lib/radius/", "lib/pipeline/", "modules/"] {
        let is_listed = files.iter().any(|file| file.starts_with(part));
        assert!(is_listed, "no file of {part}. Has the build line tables?");
    }

    let page = fs::read_to_string(repository()?.join("docs/architecture.md"))?;
    let mut unnamed = files.clone();
    unnamed.retain(|file| !page.contains(&format!("`{file}`")));
    assert!(unnamed.is_empty(), "docs/architecture.md lacks {unnamed:?}");
    let count = files.len();
    assert!(
        count <= MAX_FILES,
        "{count} files are more than {MAX_FILES}"
    );
    Ok(())
}

/// Paths from the root of the repository, in the order in which the request first enters them.
fn files_of_a_pap_request() -> Result<Vec<String>> {
    let directory = TempDir::new()?;
    let address = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
    let configuration = format!(
        "server = {{ workers = 1, log_auth = false }}
        listen = [{{ type = 'auth', address = '{address}' }}]
        clients.nas = {{ address = '127.0.0.1', secret = '{SECRET}' }}
        sections = {{ authorize = ['files', 'pap'], authenticate = ['pap'] }}
        modules.files.filename = 'users'"
    );
    fs::write(directory.path().join("radiusd.toml"), configuration)?;
    let users = "user0 Cleartext-Password := \"pw0\"\n\tReply-Message = \"welcome\"\n";
    fs::write(directory.path().join("users"), users)?;
    let nas = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    nas.connect(address)?;
    nas.set_read_timeout(Some(Duration::from_secs(60)))?;

    let mut valgrind = Command::new("valgrind");
    valgrind.arg("--compress-pos=no");
    let mut server = Callgrind::serve(valgrind, Path::new(RADGATE), directory.path())?;
    // The first request also sets up what the later ones reuse.
    log_in(&nas)?;
    server.start_recording()?;
    std::thread::sleep(IDLE_TIME);
    let when_idle: HashSet<_> = locations(&server.dump()?)?
        .iter()
        .map(|location| location.function)
        .collect();
    log_in(&nas)?;
    let mut locations = locations(&server.dump()?)?;

    // What also runs in an idle server got its number before the request came.
    locations.sort_by_key(|location| (when_idle.contains(&location.function), location.function));
    let root = repository()?;
    let mut files = Vec::new();
    for location in locations {
        // Libraries lie outside the repository, or have relative paths.
        let Ok(file) = location.file.strip_prefix(&root) else {
            continue;
        };
        let file = file.display().to_string();
        if !file.starts_with("target/") && !files.contains(&file) {
            files.push(file);
        }
    }
    Ok(files)
}

fn log_in(nas: &UdpSocket) -> Result<()> {
    let secret = SharedSecret::new(SECRET.as_bytes());
    let encoding = Encoding {
        dictionary: &Dictionary::built_in(),
        secret: &secret,
        vector: &rand::random(),
    };
    let mut request = Vec::new();
    let mut writer = PacketWriter::new(PacketCode::ACCESS_REQUEST, 0, true, encoding, &mut request);
    writer.add(&[
        Pair::new(known::USER_NAME, "user0"),
        Pair::new(known::USER_PASSWORD, "pw0"),
    ])?;
    writer.finish()?.sign(&secret);
    nas.send(&request)?;
    let mut code = [0];
    nas.recv(&mut code)?;
    assert_eq!(PacketCode(code[0]), PacketCode::ACCESS_ACCEPT);
    // The server goes on for a moment after its reply.
    std::thread::sleep(IDLE_TIME);
    Ok(())
}

fn repository() -> Result<PathBuf> {
    let server = Path::new(env!("CARGO_MANIFEST_DIR"));
    Ok(server.parent().context("no repository")?.to_owned())
}

/// A file in which a function ran instructions. Inlining gives a function several.
struct Location {
    /// Callgrind numbers the functions in the order in which they first run.
    function: u32,
    file: PathBuf,
}

/// Reads a profile. It gives a name once, as in `fl=(7) /src/lib.rs`, and then only its number.
fn locations(profile: &str) -> Result<Vec<Location>> {
    let mut file_names = HashMap::new();
    let (mut function, mut file) = (0, 0);
    let mut is_cost_of_call = false;
    let mut locations = Vec::new();
    for line in profile.lines() {
        if let Some((key, numbered)) = line.split_once("=(") {
            let (number, name) = numbered.split_once(')').context("no `)` after a number")?;
            let number: u32 = number.parse()?;
            if matches!(key, "fl" | "fi" | "fe" | "cfi" | "cfl") {
                file_names.entry(number).or_insert(name.trim());
            }
            match key {
                "fl" | "fi" | "fe" => file = number,
                "fn" => function = number,
                _ => {}
            }
        } else if line.starts_with("calls=") {
            is_cost_of_call = true;
        } else if line.starts_with(|first: char| first.is_ascii_digit()) {
            // A function that was entered long ago, such as `main`, has only the cost of a call.
            // Line 0 is for instructions that the compiler added, whatever file it names for them.
            if !std::mem::take(&mut is_cost_of_call) && !line.starts_with("0 ") {
                let file = file_names.get(&file).context("a file has no name")?.into();
                locations.push(Location { function, file });
            }
        }
    }
    Ok(locations)
}
