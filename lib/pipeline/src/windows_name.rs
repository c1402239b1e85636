//! The names that Windows logs in with: `DOMAIN\user`, and `host/pc.example.org` for a machine.

/// The domain before the backslash, and the account. A machine has the account `pc$`.
pub fn split(name: &[u8]) -> (Option<&[u8]>, Vec<u8>) {
    if let Some(mut labels) = machine_labels(name) {
        return (None, [labels.next().unwrap_or_default(), b"$"].concat());
    }
    match name.iter().position(|&byte| byte == b'\\') {
        Some(0) => (None, name[1..].to_vec()),
        Some(at) => (Some(&name[..at]), name[at + 1..].to_vec()),
        None => (None, name.to_vec()),
    }
}

/// That of a machine is a guess: the label after its own, or else its own.
pub(crate) fn domain(name: &[u8]) -> Option<&[u8]> {
    match machine_labels(name) {
        Some(labels) => labels.take(2).last(),
        None => split(name).0,
    }
}

fn machine_labels(name: &[u8]) -> Option<impl Iterator<Item = &[u8]>> {
    Some(name.strip_prefix(b"host/")?.split(|&byte| byte == b'.'))
}
