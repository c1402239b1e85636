//! The modules that check a password: `pap`, `chap` and `mschap`.

mod chap;
mod mschap;
mod pap;
mod result;

use radgate_pipeline::ModuleType;

pub const MODULE_TYPES: &[ModuleType] = &[chap::TYPE, mschap::TYPE, pap::TYPE];
