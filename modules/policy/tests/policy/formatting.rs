use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use radgate_policy::{format, tokens};

use crate::load;
use crate::properties::SAMPLE;
use crate::support::{mutated, seeded};

fn formatted(text: &str) -> String {
    String::from_utf8(format("file", text.as_bytes()).expect("no syntax error")).expect("UTF-8")
}

#[test]
fn the_layout() {
    let untidy = "\n\n#  top \ninclude\"a\" debug none policy\nb\n{\n\nif(!A==1&&\n(B=*)){c ( ) }\n\
        else\nif(module d==ok){ # why\n\n\nreply^.=(A){A=1,B:=2}\n\n\ncontrol={A=1\nB-=\"\"}\n\
        # last\n\n}else{return ok}}policy c{}";
    let tidy = "#  top \ninclude \"a\"
debug none
policy b {
    if (!A == 1 &&
        (B =*)) {
        c()
    } else if (module d == ok) { # why
        reply ^.= (A) { A = 1, B := 2 }

        control = {
            A = 1
            B -= \"\"
        }
        # last
    } else {
        return ok
    }
}

policy c {
}
";
    assert_eq!(formatted(untidy), tidy);
    assert_eq!(formatted(" \n"), "");
}

#[test]
fn a_line_that_silences_a_lint_is_not_split() {
    let text =
        "policy a {\n    if (A) { reply := { B = 1 } } # radgate: allow(reply-replaced)\n}\n";
    assert_eq!(formatted(text), text);
}

/// The sample with arbitrary white space and comments between its tokens.
fn scattered() -> impl Strategy<Value = Vec<u8>> {
    let tokens = tokens(SAMPLE.replace("# a comment", "").as_bytes()).expect("text");
    let gaps: &[&[u8]] = &[
        b" ",
        b" ",
        b"\t ",
        b"\n",
        b"\n\n\n",
        b" # \xe9 \" { \n",
        b"\n#\n\n",
        b"\n# radgate: allow(a)\n",
        b"# radgate: allow(a)\n",
    ];
    vec(select(gaps), tokens.len()).prop_map(move |gaps| {
        let pieces = tokens.iter().zip(gaps);
        pieces
            .flat_map(|(token, gap)| [token, gap].concat())
            .collect()
    })
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn formatting_is_idempotent_and_keeps_tokens_and_meaning(
        text in prop_oneof![scattered(), mutated(SAMPLE)],
    ) {
        let before = load(&text);
        let Ok(formatted) = format("file", &text) else {
            prop_assert!(before.pipeline.is_none());
            return Ok(());
        };
        prop_assert_eq!(tokens(&formatted), tokens(&text));
        prop_assert_eq!(format("file", &formatted).ok(), Some(formatted.clone()));
        let after = load(&formatted);
        prop_assert_eq!(after.pipeline.is_some(), before.pipeline.is_some());
        if before.pipeline.is_some() {
            let request = [("User-Name", "bob"), ("NAS-Port", "2")];
            prop_assert_eq!(after.reply_to(&request), before.reply_to(&request));
        }
    }
}

#[test]
fn the_layout_of_a_group() {
    let untidy = "group a{module b{ok=return,fail=1} redundant{c() ok}{\nfail=2} reply+=control \
        if(A[*]==&B[n]){reply={A!*ANY}return}}";
    let tidy = "group a {
    module b { ok = return, fail = 1 }
    redundant {
        c()
        ok
    } {
        fail = 2
    }
    reply += control
    if (A[*] == &B[n]) {
        reply = { A !* ANY }
        return
    }
}
";
    assert_eq!(formatted(untidy), tidy);
}
