use radgate_pipeline::Request;
use radgate_radius::{AttributeId, Pair};

use crate::support::trace_of;
use crate::{authorize, load};

#[test]
fn a_copied_secret_stays_out_of_the_trace() {
    let loaded = authorize(
        r#"request = { Tmp-String-0 := "%{User-Password}" }
        if (Tmp-String-0 == "hush" && User-Password =~ "(.*)" && "%{1}" == "hush") {
            print "%{toupper:%{1}} %Z"
            reply = { Session-Timeout = "%{1}" }
        }"#,
    );
    let trace = trace_of(&loaded.run(&[("User-Password", "hush")]));
    assert!(trace.contains("does not fit Session-Timeout"), "{trace}");
    assert!(!trace.to_lowercase().contains("hush"), "{trace}");
}

#[test]
fn searches_for_anchors_within_each_other_come_to_an_end() {
    let mut text =
        String::from("policy authorize { reply .= { Class = a Class = b Class = c } level0() }\n");
    for level in 0..40 {
        let next = level + 1;
        text += &format!("policy level{level} {{ reply ^.= (level{next}() == reject) {{ }} }}\n");
    }
    text += "policy level40 { }";
    let request = load(text).run(&[]);
    assert!(trace_of(&request).contains("policy -> fail"));
}

#[test]
fn tags_keep_attributes_apart() {
    let loaded = authorize(
        r#"reply .= { Tunnel-Type:1 = VLAN Tunnel-Type = ":2:L2TP" Tunnel-Type = GRE }
        reply = { Tunnel-Type:2:=PPTP, Tunnel-Type-="", Filter-Id = "%{reply:Tunnel-Type:2#}" }"#,
    );
    assert_eq!(
        loaded.reply_to(&[]),
        [
            "Tunnel-Type:1 = VLAN",
            "Tunnel-Type:2 = PPTP",
            r#"Filter-Id = "3""#
        ]
    );
}

#[test]
fn new_items_keep_their_place_when_the_anchor_is_removed() {
    let loaded = authorize(
        r#"reply .= { Filter-Id = a Filter-Id = b Filter-Id = c }
        reply $== (reply:Filter-Id == b) { Filter-Id -= a Filter-Id -= b Filter-Id += d }"#,
    );
    assert_eq!(
        loaded.reply_to(&[]),
        [r#"Filter-Id = "d""#, r#"Filter-Id = "c""#]
    );
}

#[test]
fn a_prefix_is_removed_however_the_nas_wrote_it() {
    let name = "Framed-IPv6-Prefix";
    let loaded = authorize(&format!(r#"request = {{ {name} -= "2001:db8::/32" }}"#));
    let mut request = Request::default();
    for length in [32, 31] {
        let short = [0, length, 0x20, 0x01, 0x0d, 0xb8];
        request
            .lists
            .request
            .push(Pair::new(AttributeId::standard(97), short));
    }
    let request = loaded.process(request);
    assert_eq!(
        loaded.describe(&request.lists.request),
        [format!("{name} = 2001:db8::/31")]
    );
}

#[test]
fn a_secret_on_either_side_stays_out_of_the_trace() {
    let loaded = authorize(
        r#"request = { Tmp-String-0 := &User-Password }
        if (User-Name == &User-Password && User-Name == expand "%{Tmp-String-0}"
            && Tmp-String-0[n] == "hush" && User-Password[*] =~ nocase "HUSH") {
            reply = { Session-Timeout = &Tmp-String-0 }
        }"#,
    );
    let trace = trace_of(&loaded.run(&[("User-Name", "hush"), ("User-Password", "hush")]));
    assert!(trace.contains("does not fit Session-Timeout"), "{trace}");
    assert!(!trace.to_lowercase().contains("hush"), "{trace}");
}

#[test]
fn a_loop_keeps_a_secret_out_of_the_trace() {
    let loaded = authorize(
        r#"foreach request {
            reply = { Filter-Id += "%{Foreach-Variable-0}" }
            if (User-Name =~ expand "%{Foreach-Variable-0}") { }
        }
        print "%{pairs:request:[,]} %{request:[0]}""#,
    );
    let trace = trace_of(&loaded.run(&[("User-Password", "hush"), ("User-Name", "ann")]));
    assert!(trace.contains("foreach: \"ann\""), "{trace}");
    assert!(!trace.contains("hush"), "{trace}");
}

#[test]
fn loops_end_at_their_limits() {
    let many = [("Filter-Id", "x"); 100];
    let nested =
        |depth, body: &str| "foreach Filter-Id { ".repeat(depth) + body + &"} ".repeat(depth);
    for (text, limit) in [
        (nested(8, ""), "1000000 steps"),
        (nested(2, "reply = { Class += a }"), "4096 attributes"),
    ] {
        let trace = trace_of(&authorize(&text).run(&many));
        assert!(trace.contains(limit), "{text}");
    }
    let text = format!(
        "policy authorize {{ {} }} policy inner {{ {} }}",
        nested(5, "inner()"),
        nested(4, "")
    );
    let trace = trace_of(&load(text).run(&many[..1]));
    assert!(trace.contains("deeper than the limit of 8"), "{trace}");
}

#[test]
fn a_loop_that_is_left_early_leaves_no_value_behind() {
    let loaded = load(
        r#"policy authorize {
            first()
            foreach Class { reply = { Filter-Id += "%{Foreach-Variable-0}<%{Foreach-Variable-1}>" } }
        }
        policy first { foreach User-Name { return ok } }"#,
    );
    assert_eq!(
        loaded.reply_to(&[("User-Name", "ann"), ("Class", "a")]),
        [r#"Filter-Id = "0x61<>""#]
    );
}

#[test]
fn a_capture_can_be_read_by_its_name() {
    let loaded = authorize(
        r#"if (User-Name =~ "(?#perl)(?<user>.*)@(?P<realm>.*)") {
            reply = { Filter-Id = "%{regex:realm} %{regex:1} <%{regex:other}>" }
        }"#,
    );
    assert_eq!(
        loaded.reply_to(&[("User-Name", "ann@a.org")]),
        [r#"Filter-Id = "a.org ann <>""#]
    );
}
