//! The one fuzzer. libFuzzer owns the arguments, so `run` passes ours in the environment.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use radgate_fuzz::{Scratch, Target};

static CHOSEN: LazyLock<(Target, Scratch)> = LazyLock::new(|| {
    let variable = |name| std::env::var(name).expect("start this with tests/fuzz/run");
    let target = radgate_fuzz::target(&variable("FUZZ_TARGET")).expect("there is no such target");
    (target, Scratch::new(Path::new(&variable("FUZZ_SCRATCH"))))
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (target, scratch) = &*CHOSEN;
    target(input, scratch);
});
