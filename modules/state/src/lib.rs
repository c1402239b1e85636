//! What several servers must agree on, and the modules that keep it: address leases, open sessions,
//! failed logins and used one-time codes.

mod accounting;
mod digest;
mod identity;
mod inventory;
mod ippool;
mod lockout;
mod notes;
mod queues;
mod sessions;
mod store;
mod totp;

use radgate_pipeline::ModuleType;

pub use inventory::{Inventory, InventoryError, Lease, Listing, Lock};
pub use store::{configure, postgres_target};
pub use totp::verify_app_code;

pub const MODULE_TYPES: &[ModuleType] = &[ippool::TYPE, lockout::TYPE, sessions::TYPE, totp::TYPE];
