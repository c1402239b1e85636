use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;
use radgate_pipeline::expansion::Template;
use radgate_pipeline::matching::{Pattern, Schedule};
use radgate_pipeline::{Build, Code, Context, Module, ModuleType, Outcome, Request};
use radgate_radius::{Pair, known};
use radgate_source::{Loader, MAX_NESTING, Severity, Source, Table, decode};

use crate::support::{Loaded, load, mutated, seeded};

const CONFIG: &str = r#"# A comment
[sections]
authorize = [{ redundant = ["expand"], fail = "return" }]
[modules.expand]
[realms."~^a+$"]
strip = false
"#;

const DICTIONARY: &str = "VENDOR Example 32473 format=2,1
BEGIN-VENDOR Example
ATTRIBUTE Example-Floor 1 integer has_tag # a comment
VALUE Example-Floor Top 9
END-VENDOR Example
$INCLUDE- absent
";

const TEMPLATE: &str = "%u %S %% %{1} %{#User-Name} %{reply:Tunnel-Type:1[0]#} %{Class[*]} \
    %{%{Realm}:-%{toupper:a}} %{expr: (2 + %{NAS-Port}) * 0x10} %{hex:User-Name} %Z";

/// Replies with the expansion of the file `template`.
struct Expand(Template);

const EXPAND: ModuleType = ModuleType::new("expand", build);

fn build(_: &str, table: &Table, build: &Build) -> Option<Box<dyn Module>> {
    let source = build
        .loader
        .read_for(Path::new("template"), &table.location())?;
    let template = Template::compile(&source.bytes, &source.at(0..source.bytes.len()), build)?;
    Some(Box::new(Expand(template)))
}

impl Module for Expand {
    fn run<'a>(&'a self, context: Context<'a>, request: &'a mut Request) -> Outcome<'a> {
        let text = self.0.expand(context.scope(request)).text;
        request
            .lists
            .reply
            .push(Pair::new(known::REPLY_MESSAGE, text));
        Code::Updated.into()
    }
}

fn with_template(text: &[u8]) -> Loaded {
    load(&[EXPAND], CONFIG, &[("template", text)])
}

fn expansion(loaded: &Loaded, user: &str) -> Vec<u8> {
    loaded.run(&[("User-Name", user)]).lists.reply[0]
        .value
        .to_vec()
}

/// The pattern, or the reason why it is refused.
fn pattern(text: &[u8]) -> Result<Pattern, String> {
    let loader = Loader::new(Path::new("."));
    let source = Source::new("regex", "regex".into(), text.to_vec());
    let pattern = Pattern::compile(text, &source.at(0..text.len()), &loader);
    let diagnostics = loader.take_diagnostics();
    pattern.ok_or_else(|| {
        diagnostics
            .iter()
            .map(|found| found.render(false))
            .collect()
    })
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn any_expansion_runs_or_is_reported(text in mutated(TEMPLATE)) {
        let loaded = with_template(&text);
        if loaded.pipeline.is_some() {
            prop_assert_eq!(loaded.reply_to(&[("User-Name", "bob"), ("NAS-Port", "1")]).len(), 1);
        } else {
            prop_assert!(!loaded.diagnostics.is_empty());
        }
    }

    #[test]
    fn substituted_text_is_never_read_again(user in "(%[uZ{%]|[}\\\\n:1+-]){1,12}") {
        let loaded = with_template(b"<%{%{Realm}:-%{User-Name}}>");
        prop_assert_eq!(expansion(&loaded, &user), format!("<{user}>").into_bytes());
    }

    #[test]
    fn any_dictionary_loads_or_is_reported(text in mutated(DICTIONARY)) {
        let loaded = load(&[], "", &[("dictionary", &text)]);
        let has_error = loaded.diagnostics.iter().any(|each| each.severity == Severity::Error);
        prop_assert_eq!(loaded.pipeline.is_none(), has_error);
    }

    #[test]
    fn any_main_file_loads_or_is_reported(text in mutated(CONFIG)) {
        let loaded = load(&[EXPAND], &text, &[("template", b"")]);
        let is_text = decode(text).is_ok();
        prop_assert!(loaded.pipeline.is_some() || !loaded.diagnostics.is_empty() || !is_text);
    }
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn any_regex_compiles_or_is_reported(text in mutated(r"^(a|[^]b-d\[:digit:]]+){1,3}\.\w*$")) {
        if let Err(rendered) = pattern(&text) {
            prop_assert!(rendered.contains("regex:1:"), "{rendered}");
            // This is what the regex crate's own refusal of our translation would be called.
            prop_assert!(!rendered.contains("too large") || text.len() > 36, "{rendered}");
        }
    }

    #[test]
    fn escaped_text_matches_itself(text in vec(any::<u8>(), 1..12)) {
        let mut regex = vec![b'^'];
        for &byte in &text {
            if br"\.[](){}*+?|^$".contains(&byte) {
                regex.push(b'\\');
            }
            regex.push(byte);
        }
        regex.push(b'$');
        let pattern = pattern(&regex).unwrap();
        prop_assert!(pattern.is_match(&text) && !pattern.is_match(&text[1..]));
    }

    #[test]
    fn a_schedule_has_time_left_exactly_while_it_holds(
        text in mutated("Wk0800-1800,Sa-Su2300-0100|Al0300-0400"),
        (day, hour, minute) in (1..8_i8, 0..24_i8, 0..60_i8),
    ) {
        if let Ok(schedule) = Schedule::parse(&text) {
            let time = jiff::civil::date(2030, 1, day).at(hour, minute, 30, 0);
            prop_assert_eq!(schedule.contains(time), schedule.seconds_left(time) != Some(0));
        }
    }

    #[test]
    fn every_way_of_saving_gives_the_same_text(text in "([ -~éЖ😀]{0,8}\n){0,4}") {
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let little = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for saved in [little, big, windows.into_bytes()] {
            prop_assert_eq!(decode(saved)?, text.as_bytes());
        }
    }
}

#[test]
fn the_samples_are_valid() {
    let files = [
        ("template", TEMPLATE.as_bytes()),
        ("dictionary", DICTIONARY.as_bytes()),
    ];
    assert_eq!(load(&[EXPAND], CONFIG, &files).rendered(), "");
}

#[test]
fn expansions_nest_up_to_the_limit() {
    let nested = |depth| format!("{}A{}", "%{tolower:".repeat(depth), "}".repeat(depth));
    assert_eq!(
        expansion(&with_template(nested(MAX_NESTING).as_bytes()), "bob"),
        b"a"
    );
    assert!(
        with_template(nested(100_000).as_bytes())
            .rendered()
            .contains("limit of 256")
    );
}

#[test]
fn regexes_nest_up_to_the_limit() {
    let nested = |depth| format!("{}a{}", "(x|y?".repeat(depth), ")+".repeat(depth));
    let thread = std::thread::Builder::new().stack_size(64 << 20);
    let compiling = thread.spawn(move || pattern(nested(MAX_NESTING).as_bytes()));
    assert!(compiling.unwrap().join().unwrap().unwrap().is_match(b"ya"));
    for text in [nested(MAX_NESTING + 1), format!("a{}", "*".repeat(1 << 20))] {
        assert!(
            pattern(text.as_bytes())
                .unwrap_err()
                .contains("nested too deeply")
        );
    }
}

#[test]
fn a_capture_has_no_hex_form() {
    assert!(
        with_template(b"%{hex:1}")
            .rendered()
            .contains("take an attribute, not `1`")
    );
}
