//! More waiting work than the server has room or time for.

use crate::support::*;

const BOB: &str = "bob@example.com";

fn with_room_for_two(home: &Home) -> Server {
    Config::new()
        .proxy_to(&[home])
        .toml("server = { max_requests = 2, workers = 1 }")
        .start()
}

#[test]
fn new_work_is_shed_and_work_in_hand_is_finished() {
    let home = Home::manual("one");
    let server = with_room_for_two(&home);
    let nas = server.nas();
    let [first, second, third] = [(); 3].map(|()| nas.pap(BOB, "pw", &[]));
    let seen = [&first, &second].map(|request| {
        nas.send(request);
        home.take()
    });
    nas.send(&third);
    assert_contains(&server.wait_for_log("reason=overloaded"), "max_requests");
    assert_eq!(home.requests().len(), 2);
    for (request, seen) in [first, second].iter().zip(&seen) {
        home.answer(seen, ACCEPT, &[]);
        nas.wait(request, ACCEPT);
    }

    // What was shed has left no mark, so its retransmission is served.
    nas.send(&third);
    home.answer(&home.take(), ACCEPT, &[]);
    nas.wait(&third, ACCEPT);
}

#[test]
fn stuck_accounting_does_not_starve_logins() {
    let home = Home::manual("one");
    let server = with_room_for_two(&home);
    let (nas, books) = (server.nas(), server.acct_nas());
    for number in 0..10 {
        books.send(&books.record(&format!("s{number}"), &[attr(USER_NAME, BOB)]));
    }
    server.wait_for_log("reason=overloaded");
    assert_eq!([home.take().code(), home.take().code()], [ACCT_REQUEST; 2]);
    let login = nas.pap(BOB, "pw", &[]);
    nas.send(&login);
    home.answer(&home.take(), ACCEPT, &[]);
    nas.wait(&login, ACCEPT);
}

#[test]
fn a_request_is_given_up_at_its_deadline() {
    let home = Home::manual("one");
    let mut server = Config::new()
        .proxy_to(&[&home])
        .toml("server.max_request_time = '200ms'")
        .start();
    let nas = server.nas();
    nas.send(&nas.pap(BOB, "pw", &[]));
    assert_contains(&server.wait_for_log("reason=deadline"), "max_request_time");
    nas.assert_nothing_pending();
    server.stop();
}
