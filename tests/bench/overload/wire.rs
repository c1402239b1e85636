//! Signed RADIUS packets, for the peers that the benchmark plays itself.

use std::sync::LazyLock;

use anyhow::Result;
use radgate_radius::codec::{Encoding, PacketWriter};
use radgate_radius::{Authenticator, Dictionary, PacketCode, Pair, SharedSecret};

static DICTIONARY: LazyLock<Dictionary> = LazyLock::new(Dictionary::built_in);
pub(super) static SECRET: LazyLock<SharedSecret> =
    LazyLock::new(|| SharedSecret::new(crate::setup::SECRET.as_bytes()));

/// `vector` is the authenticator of the request, whether this is that or its reply.
pub(super) fn packet(
    code: PacketCode,
    identifier: u8,
    vector: &Authenticator,
    attributes: &[Pair],
) -> Result<Vec<u8>> {
    let encoding = Encoding {
        dictionary: &DICTIONARY,
        secret: &SECRET,
        vector,
    };
    let mut packet = Vec::new();
    let mut writer = PacketWriter::new(code, identifier, true, encoding, &mut packet);
    writer.add(attributes)?;
    writer.finish()?.sign(&SECRET);
    Ok(packet)
}
