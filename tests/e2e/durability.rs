//! No acknowledged record is lost.

use std::collections::{BTreeSet, VecDeque};
use std::fs;
use std::time::Duration;

use crate::support::*;

fn bulky_record(nas: &Nas, session: String) -> Packet {
    nas.record(&session, &[attr(CLASS, [7; 250])])
}

/// Those of the requests whose reply has come by now.
fn answered(nas: &Nas, requests: impl IntoIterator<Item = Packet>) -> impl Iterator<Item = Packet> {
    requests
        .into_iter()
        .filter(|request| nas.poll(request, Duration::ZERO).is_some())
}

#[track_caller]
fn assert_stored_once(server: &Server, acknowledged: &[Packet]) {
    let sessions = server.config.sessions(DETAIL);
    let stored: BTreeSet<_> = sessions.iter().collect();
    assert_eq!(stored.len(), sessions.len(), "some record is there twice");
    let mut lost: Vec<_> = acknowledged
        .iter()
        .map(|request| request.text(ACCT_SESSION_ID))
        .collect();
    lost.retain(|session| !stored.contains(session));
    assert!(lost.is_empty(), "acknowledged but lost: {lost:?}");
}

#[test]
fn across_twenty_sigkills_under_load() {
    const IN_FLIGHT: usize = 40;
    let mut server = Config::new().with_detail().start();
    let mut acknowledged = Vec::new();
    for round in 0..20 {
        let nas = server.acct_nas();
        let mut open = VecDeque::new();
        for number in 0..100 + 7 * round {
            if open.len() == IN_FLIGHT {
                let oldest = open.pop_front().unwrap();
                nas.wait(&oldest, ACCT_RESPONSE);
                acknowledged.push(oldest);
            }
            let request = bulky_record(&nas, format!("{round}-{number}"));
            nas.send(&request);
            open.push_back(request);
        }
        server.restart();
        acknowledged.extend(answered(&nas, open));
    }
    // The next append is what clears away a record that the last kill tore.
    let nas = server.acct_nas();
    nas.expect(&nas.record("last", &[]), ACCT_RESPONSE);
    assert_stored_once(&server, &acknowledged);
}

#[test]
fn with_the_disk_full() {
    in_own_namespace(|| {
        let config = Config::new().with_detail();
        let disk = config.mount_state(256);
        fs::write(disk.join("ballast"), vec![1; 192 << 10]).unwrap();

        let mut server = config.start();
        let nas = server.acct_nas();
        let requests: Vec<_> = (0..200)
            .map(|number| bulky_record(&nas, format!("s{number}")))
            .collect();
        nas.expect(&requests[0], ACCT_RESPONSE);
        let barrier = server.acct_nas();
        for burst in requests[1..].chunks(20) {
            nas.send_all(burst);
            barrier.assert_nothing_pending();
        }
        server.wait_for_log("No space left on device");
        let logins = server.nas();
        logins.expect(&logins.alice(&[]), ACCEPT);

        // Once the server has stopped, every reply that there will be has come.
        server.stop();
        let mut acknowledged = vec![requests[0].clone()];
        acknowledged.extend(answered(&nas, requests[1..].to_vec()));
        assert!(acknowledged.len() < requests.len());
        assert_stored_once(&server, &acknowledged);

        server.restart();
        let refused: Vec<_> = requests
            .iter()
            .filter(|request| !acknowledged.contains(request))
            .collect();
        let too_much = nas.record("too much", &vec![attr(CLASS, [7; 250]); 15]);
        fs::write(disk.join("more ballast"), vec![1; 64 << 10]).unwrap_err();
        nas.send(&too_much);
        server.wait_for_log("No space left on device");
        fs::remove_file(disk.join("ballast")).unwrap();
        for request in refused {
            nas.expect(request, ACCT_RESPONSE);
        }
        assert_stored_once(&server, &requests);
        server.stop();
        must_run("umount", &[disk.to_str().unwrap()]);
    });
}
