//! A module for each page: its handlers, and what its template is given.

pub(super) mod audit;
pub(super) mod explain;
pub(super) mod home_servers;
pub(super) mod logins;
pub(super) mod new_rule;
pub(super) mod overview;
pub(super) mod reload;
pub(super) mod rules;
pub(super) mod sessions;
pub(super) mod sign_in;
pub(super) mod stores;
