//! One password, hashed by other people's tools.

pub(super) const PASSWORD: &str = "open sesame";

/// An attribute, the headers that stand for it, and a digest from Python's hashlib or smbencrypt.
#[rustfmt::skip]
pub(super) const DIGESTS: &[(&str, &[&str], &str)] = &[
    ("NT-Password", &["nt", "nthash", "x-nthash", "md4", "X- ORCLNTV"], "eddcf896aaf1f0c3f83d4daa964f17bf"),
    ("LM-Password", &["x- orcllmv"], "4386ae6248ab95f1ff9b594466e929f6"),
    ("MD5-Password", &["MD5", "base64_md5"], "54ef36ec71201fdf9d1423fd26f97f6b"),
    ("SMD5-Password", &["SMD5"], "6053ffa71a1c98fe58d0bcac37095a2d3820677261696e73"),
    ("SHA-Password", &["SHA"], "5bcaff7f22ff533ca099b3408ead876c0ebba9a7"),
    ("SSHA-Password", &["SSHA"], "f32c63b8359d51f6d0028e102e412ee72e7b15d33820677261696e73"),
    ("SHA2-Password", &["sha2", "SHA224"], "1ee0f9d93a873a67fe781852d716cb3e5904e015aafaa4d1ff1a81bc"),
    ("SSHA2-224-Password", &["SSHA224"], "dcfc2c5c4f63686a75ea0f345a064c0139ee089c4fe560cfb2a9f0ed3820677261696e73"),
    ("SHA2-Password", &["sha2", "SHA256"], "41ef4bb0b23661e66301aac36066912dac037827b4ae63a7b1165a5aa93ed4eb"),
    ("SSHA2-256-Password", &["SSHA256"], "664250c723c19eff0a019a69f88d085d4e18a29bb5c1fefe8381c3e17dbed2843820677261696e73"),
    ("SHA2-Password", &["sha2", "SHA384"], "ae2a5d6649035c00efe2bc1b5c97f4d5ff97fa2df06f273afa0231c425e8aff30e4cc1db5e5756e8d2245a1514ad1a2d"),
    ("SSHA2-384-Password", &["SSHA384"], "f5a873b889036cab7dd95a79fd894f5b1ea298b3195f375010db0c0e8d39de3ac7e56d0c16c9866e5616e4266900aba73820677261696e73"),
    ("SHA2-Password", &["sha2", "SHA512"], "8470cdd3bf1ef85d5f092bce5ae5af97ce50820481bf43b2413807fec37e2785b533a65d4c7d71695b141d81ebcd4b6c4def4284e6067f0b9ddc318b1b230205"),
    ("SSHA2-512-Password", &["SSHA512"], "da171d1cb52d30c82e391f9b254bc3d2ccc1ecaaf21a7203462ecaccc390a6b0553a36ea6f56cf885815faeae20c16b028f376548d9476d8ef4607f5bff13f1a3820677261696e73"),
];

/// From `openssl passwd` and mkpasswd.
pub(super) const CRYPT: &[&str] = &[
    "$1$QBkGC9rX$DZrhYQ4jhKrFQd7naYT02/",
    "$5$oAVbjnFqTvbzXh0r$82MUlVl8cz2uhoHhTMyY/W8codk24Rn4VqxBPEP3d/5",
    "$6$TzCRFcfEwmRjSTz6$LfB07rEJZrq01buamGf2toYuz9OVnh/hNe6rEJ2O8HgSdITEapIaTfOuChbY0OHfYCCYK0p/mRCFqYVTIBelO0",
    "$6$a_b-c+d$1ooPn2h1qWjlPJsa11Yl7kH7lXnIZOSORXmxV6k3iqSXSPbY.y1BmPOjgTTUN2H9zKbJhh19GDAC.G5bV1BD11",
    "hn0jzFiwJ434w",
    "$1$yJq.HSDR$/YkAyCZbQ.IEKaBIoY65H/",
    "$5$rounds=1000$qQc0ZW0WbOMgKcxW$Tlj9rc1cfcgWgbLgZVntENjkvjaLvzyJVDHTV9B/Wy6",
    "$6$rounds=2000$fW8dI5QBpT60ty6X$.YURkyJ5uU7SbQqazI6/jTkWRBYEa6Y.88CRmLedkxa8UMTvCJ6aBJbwY0XyGTQd66n7kOqvPNBLtC5tQ0bX70",
    "$2b$05$ADkgZfLbDyp63MffC.Gry.Q03Z4bU6ggjE/RckLf/.RUvK/0TdGDe",
    "$2a$05$w9CsJ1dMM7qunevE8brd8eHMYzPQaddHfSoTSY1aKehRqD6tj8gcu",
    "$y$j9T$9eMNB22gNAuywAeXU64bq/$hojACQJYqppQ9eTrsEdzk8jqEQMoWIweqn3y9ECaUi2",
    "$y$j75$DZkrkdprAnTGljOz1dlJ90$ZPrYHpuF0AOJgdlwV2oW1q.NCBPI8qCdBpY6Pg.zKiC",
    "$2y$05$rL0sSn9wps4oVg.kFWc7OeUtVEssQyQDzzcuRzk7MjQ6A5OoJKsUm",
];

/// From the reference implementation's `argon2` command.
pub(super) const ARGON2: &[&str] = &[
    "$argon2id$v=19$m=256,t=3,p=1$ZWlnaHQgZ3JhaW5z$o42oihp+PzGxInybHS6mQr4vKwqCQa6pa75WLCUHhZ8",
    "$argon2i$v=19$m=256,t=3,p=2$ZWlnaHQgZ3JhaW5z$atxqCocBkXeuCw3RjM5zaZvbRcpXMUzbwBdAe5vxVsE",
    "$argon2d$v=19$m=256,t=3,p=1$ZWlnaHQgZ3JhaW5z$se81TX7K2pxzjh9TKeTEwJzjcW5TGU8r0DGsqUQraOWbZFKu5AjpsyR7ldg6k4hGTAWuSdYITCQcCvsT2bRA+g",
    "$argon2i$v=16$m=256,t=3,p=1$ZWlnaHQgZ3JhaW5z$oIL5GChnQZ+4FmyEb4XmIUnPwwV///OiM6//drx0Y+c",
];

/// Keys from hashlib, in the LDAP notation of Crypt::PBKDF2.
pub(super) const PBKDF2_LDAP: &[&str] = &[
    "HMACSHA1:AAAAZA:++++IHNhbHRlZA==:vhtCdkLsZnd57AzXtsysKxJzxCE=",
    "HMACSHA2+224:AAAAZA:++++IHNhbHRlZA==:j6yZBAkWC4FXjhxjjczmLAiObFyjYkxF7jR8RQ==",
    "HMACSHA2+256:AAAAZA:++++IHNhbHRlZA==:fZEKpqaheZ1QUQ2hlUd1NzVOEN8B7X3H+wR5YLsE070=",
    "HMACSHA2+384:AAAAZA:++++IHNhbHRlZA==:oKvE3lJbRv64F60TYKfnJFqXlZOPTEMollnVu6vZSzOLepsXtkL7TBBbdD0ZMBew",
    "HMACSHA2+512:AAAAZA:++++IHNhbHRlZA==:9AiNsvSgFOnb2rI2bTTyuSI0fEoJdBZ/G8q/nKyt/C/YztegbOuIOGPVN9t0TGHsPmJQWmn/iSKhVg+p29FlLg==",
    "HMACSHA3+224:AAAAZA:++++IHNhbHRlZA==:vUu38Jy1eUBTkJ3zYX22+ugqulzYI4KtR2eUbQ==",
    "HMACSHA3+256:AAAAZA:++++IHNhbHRlZA==:0t395tG7mcL1anUM+FTT0BWSQH/Qw1BtBKtp3VeMXX8=",
    "HMACSHA3+384:AAAAZA:++++IHNhbHRlZA==:+NxGvoUMc2Z+xDwC/68r+Tgt26HA8x+BWkSRtQvZBFGi6uH5UxNtkink5dDffrEu",
    "HMACSHA3+512:AAAAZA:++++IHNhbHRlZA==:wZK1F8N7oOUTl/MzwOP4ksN8Xdm/W3Wl08cXsSTO3whwKdn2ORHizbJlDtnI7CwAemNNjrwyChRdjwxNgdczEQ==",
];

/// The same in its crypt notation, and in passlib's.
pub(super) const PBKDF2_CRYPT: &[&str] = &[
    "$PBKDF2$HMACSHA1:100:++++IHNhbHRlZA==$vhtCdkLsZnd57AzXtsysKxJzxCE=",
    "$PBKDF2$HMACSHA2+256:100:++++IHNhbHRlZA==$fZEKpqaheZ1QUQ2hlUd1NzVOEN8B7X3H+wR5YLsE070=",
    "$pbkdf2-sha1$100$++++IHNhbHRlZA==$vhtCdkLsZnd57AzXtsysKxJzxCE=",
    "$pbkdf2-sha256$100$++++IHNhbHRlZA==$fZEKpqaheZ1QUQ2hlUd1NzVOEN8B7X3H+wR5YLsE070=",
    "$pbkdf2-sha512$100$++++IHNhbHRlZA==$9AiNsvSgFOnb2rI2bTTyuSI0fEoJdBZ/G8q/nKyt/C/YztegbOuIOGPVN9t0TGHsPmJQWmn/iSKhVg+p29FlLg==",
];

/// The same as passlib and OpenLDAP write them, with `.` for `+` and no padding.
pub(super) const PBKDF2_UNPADDED: &[&str] = &[
    "$pbkdf2$100$....IHNhbHRlZA$vhtCdkLsZnd57AzXtsysKxJzxCE",
    "$pbkdf2-sha256$100$....IHNhbHRlZA$fZEKpqaheZ1QUQ2hlUd1NzVOEN8B7X3H.wR5YLsE070",
    "{PBKDF2}100$....IHNhbHRlZA$vhtCdkLsZnd57AzXtsysKxJzxCE",
    "{PBKDF2-SHA512}100$....IHNhbHRlZA$9AiNsvSgFOnb2rI2bTTyuSI0fEoJdBZ/G8q/nKyt/C/YztegbOuIOGPVN9t0TGHsPmJQWmn/iSKhVg.p29FlLg",
];
