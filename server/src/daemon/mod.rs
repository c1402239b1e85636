//! Start, reload and stop.

mod supervisor;
pub(crate) mod systemd;

pub(crate) use self::supervisor::Supervisor;
