//! The `radgate` binary. The work is in the library, which the fuzz targets link as well.

use std::process::ExitCode;

/// A request that waits is allocated on one thread and freed on another, which glibc is slow at.
/// This one also asks for huge pages, which spare a large `users` table most of its TLB misses.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    radgate::run().unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
