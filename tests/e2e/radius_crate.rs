//! The `radius` crate as a client that we did not write. It knows no Message-Authenticator.

use radius::core::code::Code;
use radius::core::packet::Packet as TheirPacket;
use radius::core::{rfc2865, rfc2866};

use crate::support::*;

fn exchange(nas: &Nas, request: &TheirPacket) -> TheirPacket {
    let sent = Packet(request.encode().unwrap());
    nas.send(&sent);
    let reply = nas.receive(TIMEOUT).expect("no reply");
    assert!(TheirPacket::is_authentic_response(
        &reply.0,
        &sent.0,
        SECRET.as_bytes()
    ));
    TheirPacket::decode(&reply.0, SECRET.as_bytes()).unwrap()
}

#[test]
fn it_logs_in() {
    let password = "a password of more than one block";
    let users = format!(
        "bob Cleartext-Password := '{password}'\n\tReply-Message = hello, Session-Timeout = 60"
    );
    let server = Config::new().users(users).start();
    let log_in = |password: &str| {
        let mut request = TheirPacket::new(Code::AccessRequest, SECRET.as_bytes());
        rfc2865::add_user_name(&mut request, "bob");
        rfc2865::add_user_password(&mut request, password.as_bytes()).unwrap();
        exchange(&server.nas(), &request)
    };
    let reply = log_in(password);
    assert_eq!(reply.get_code(), Code::AccessAccept);
    assert_eq!(
        rfc2865::lookup_reply_message(&reply).unwrap().unwrap(),
        "hello"
    );
    assert_eq!(
        rfc2865::lookup_session_timeout(&reply).unwrap().unwrap(),
        60
    );
    assert_eq!(log_in("wrong").get_code(), Code::AccessReject);
}

#[test]
fn it_sends_accounting() {
    let server = Config::new().with_detail().start();
    let mut request = TheirPacket::new(Code::AccountingRequest, SECRET.as_bytes());
    rfc2866::add_acct_status_type(&mut request, rfc2866::ACCT_STATUS_TYPE_START);
    rfc2866::add_acct_session_id(&mut request, "s1");
    assert_eq!(
        exchange(&server.acct_nas(), &request).get_code(),
        Code::AccountingResponse
    );
    assert_eq!(server.config.sessions(DETAIL), ["s1"]);
}
