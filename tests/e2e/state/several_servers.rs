//! Three servers on one engine, under load, while one of them is killed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use super::fixture::*;
use crate::support::*;

const CLIENTS: usize = 8;
const USERS: usize = 400;
/// The server that is killed.
const VICTIM: usize = 0;

super::on_every_engine!(no_address_is_leased_twice_and_no_code_accepted_twice);

/// What the three servers said to one user, who sent each of them the same code at once, and to
/// one device, which asked each of them for an address at once.
struct Answers {
    user: usize,
    accepted_codes: usize,
    addresses: BTreeSet<Ipv4Addr>,
    victim_was_silent: bool,
}

fn no_address_is_leased_twice_and_no_code_accepted_twice(engine: &mut Engine) {
    // Token users have fixed addresses, so the pool has exactly one address for each device.
    let entry = |user| {
        token_user(&format!("user{user}"))
            .replace("Filter-Id := \"staff\"", "Framed-IP-Address := 192.0.2.1")
    };
    let users: String = (0..USERS).map(entry).collect();
    let last = Ipv4Addr::from_bits(0x0a00_0000 + USERS as u32);
    let ranges = pool(&format!("'10.0.0.1-{last}'"));
    let mut servers = [(); 3].map(|()| {
        engine
            .config()
            .toml(TOTP)
            .toml(&ranges)
            .users(&users)
            .start()
    });

    let (next_user, is_killed) = (AtomicUsize::new(0), AtomicBool::new(false));
    let answers: Vec<_> = std::thread::scope(|scope| {
        let (next_user, is_killed) = (&next_user, &is_killed);
        let clients = [(); CLIENTS].map(|()| {
            let nases = servers.each_ref().map(Server::nas);
            scope.spawn(move || {
                let mut answers = Vec::new();
                loop {
                    let user = next_user.fetch_add(1, Ordering::Relaxed);
                    if user >= USERS {
                        return answers;
                    }
                    answers.push(ask_all(&nases, user, is_killed));
                }
            })
        });
        wait_until("the load is under way", || {
            next_user.load(Ordering::Relaxed) > USERS / 4
        });
        servers[VICTIM].kill();
        is_killed.store(true, Ordering::Relaxed);
        clients
            .into_iter()
            .flat_map(|client| client.join().unwrap())
            .collect()
    });

    let mut holders = BTreeMap::new();
    for answers in &answers {
        let user = answers.user;
        // The victim may have used up a code and died before it could say so.
        let fewest = usize::from(!answers.victim_was_silent);
        assert!(
            (fewest..=1).contains(&answers.accepted_codes),
            "user {user}"
        );
        assert_eq!(answers.addresses.len(), 1, "the addresses of device {user}");
        let earlier = holders.insert(answers.addresses.first().unwrap(), user);
        assert_eq!(earlier, None, "the address of device {user}");
    }
    assert_eq!(holders.len(), USERS);
    assert!(answers.iter().any(|answers| answers.victim_was_silent));
    let lost_codes = answers.iter().filter(|answers| answers.accepted_codes == 0);
    assert!(lost_codes.count() <= CLIENTS);

    servers[VICTIM].restart();
    assert_eq!(holders[&lease(&servers[VICTIM], "0")], 0);
    assert_eq!(
        alice_gets(&servers[VICTIM], &[device("one too many")]),
        REJECT
    );
}

fn ask_all(nases: &[Nas; 3], user: usize, is_killed: &AtomicBool) -> Answers {
    let name = format!("user{user}");
    let password = format!("pin{}", token(&name)(0));
    let sent = nases.each_ref().map(|nas| {
        let logins = [
            nas.pap(&name, &password, &[]),
            nas.alice(&[device(&user.to_string())]),
        ];
        nas.send_all(&logins);
        logins
    });
    let mut answers = Answers {
        user,
        accepted_codes: 0,
        addresses: BTreeSet::new(),
        victim_was_silent: false,
    };
    for (index, [with_code, for_address]) in sent.iter().enumerate() {
        let is_dead = || index == VICTIM && is_killed.load(Ordering::Relaxed);
        match reply_unless(&nases[index], with_code, is_dead) {
            Some(reply) => answers.accepted_codes += usize::from(reply.code() == ACCEPT),
            None => answers.victim_was_silent = true,
        }
        if let Some(reply) = reply_unless(&nases[index], for_address, is_dead) {
            assert_eq!(reply.code(), ACCEPT, "device {user} at server {index}");
            answers.addresses.insert(address_in(&reply));
        }
    }
    answers
}

fn reply_unless(nas: &Nas, request: &Packet, is_dead: impl Fn() -> bool) -> Option<Packet> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        let was_dead = is_dead();
        let reply = nas.poll(request, Duration::from_millis(10));
        if reply.is_some() || was_dead {
            return reply;
        }
        assert!(Instant::now() < deadline, "no reply to {request:?}");
    }
}
