//! Turns a FreeRADIUS 2.x or 3.x raddb directory into one for radgate.

pub mod findings;
pub mod instance;
pub mod tree;
