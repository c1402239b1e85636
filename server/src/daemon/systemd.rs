//! Tells systemd how the server is doing. Without `NOTIFY_SOCKET`, nothing is sent.

use sd_notify::NotifyState;

/// Follows a failed reload too, since the old configuration still serves.
pub(crate) fn ready() {
    notify(&[NotifyState::Ready]);
}

pub(crate) fn reloading() {
    // `Type=notify-reload` needs the time, to tell this reload from an earlier one.
    let mut states = vec![NotifyState::Reloading];
    states.extend(NotifyState::monotonic_usec_now().ok());
    notify(&states);
}

pub(crate) fn stopping() {
    notify(&[NotifyState::Stopping]);
}

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot notify systemd through NOTIFY_SOCKET: {error}");
    }
}
