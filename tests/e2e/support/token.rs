use hmac::{Hmac, KeyInit, Mac};

/// A `users` entry with the password `pin`, and a TOTP secret made from the name.
pub(crate) fn token_user(name: &str) -> String {
    let secret = data_encoding::BASE32.encode(&token_secret(name));
    format!(
        "{name} Cleartext-Password := \"pin\", TOTP-Secret := \"{secret}\"\n\tFilter-Id := \"staff\"\n"
    )
}

fn token_secret(name: &str) -> Vec<u8> {
    format!("{name:.<20}").into()
}

/// The codes of that user's token, by their distance in steps from now.
pub(crate) fn token(name: &str) -> impl Fn(i64) -> String + use<> {
    token_of(token_secret(name))
}

pub(crate) fn token_of(secret: Vec<u8>) -> impl Fn(i64) -> String + use<> {
    let now = jiff::Timestamp::now().as_second() / 30;
    move |steps| {
        let mut mac = Hmac::<sha1::Sha1>::new_from_slice(&secret).unwrap();
        mac.update(&(now + steps).to_be_bytes());
        let hash = mac.finalize().into_bytes();
        let window = &hash[usize::from(hash[19] & 15)..][..4];
        let number = u32::from_be_bytes(window.try_into().unwrap()) & 0x7fff_ffff;
        format!("{:06}", number % 1_000_000)
    }
}
