use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sha2::{Digest, Sha256};

/// A subscription key. It has no `Display`, and its `Debug` hides it.
#[derive(Clone, PartialEq, Eq)]
pub struct Key(Box<str>);

impl Key {
    /// 32 hex characters, from bytes that the caller drew at random.
    pub fn generate(random: [u8; 16]) -> Self {
        Self(hex::encode(random).into())
    }

    /// This key with `prefix` in front. `None` if the result is not a valid key.
    pub fn with_prefix(&self, prefix: &str) -> Option<Self> {
        Self::parse([prefix, &self.0].concat().as_bytes())
    }

    /// Accepts 1 to 256 visible ASCII characters, after trimming white space and a byte-order mark.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let text = str::from_utf8(bytes).ok()?.trim_start_matches('\u{feff}').trim();
        let is_valid =
            (1..=256).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_graphic());
        is_valid.then(|| Self(text.into()))
    }

    /// The key itself: for a Secret, or for the person who asked to see it.
    pub fn expose(&self) -> &str {
        &self.0
    }

    pub fn digest(&self) -> KeyDigest {
        KeyDigest::of(self.0.as_bytes())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(hidden)")
    }
}

/// The SHA-256 of a key. Gateways get only this digest, never the key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyDigest([u8; 32]);

impl KeyDigest {
    pub fn of(key: &[u8]) -> Self {
        Self(Sha256::digest(key).into())
    }

    /// A digest is already evenly distributed, so its first eight bytes serve as its hash.
    #[doc(hidden)]
    pub fn table_hash(&self) -> u64 {
        let [a, b, c, d, e, f, g, h, ..] = self.0;
        u64::from_le_bytes([a, b, c, d, e, f, g, h])
    }
}

impl Serialize for KeyDigest {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut digits = [0; 64];
        hex::encode_to_slice(self.0, &mut digits).map_err(serde::ser::Error::custom)?;
        serializer.serialize_str(str::from_utf8(&digits).map_err(serde::ser::Error::custom)?)
    }
}

impl<'de> Deserialize<'de> for KeyDigest {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(String::deserialize(deserializer)?, &mut bytes)
            .map_err(serde::de::Error::custom)?;
        Ok(Self(bytes))
    }
}

/// One of a subscription's two keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum KeySlot {
    Primary,
    Secondary,
}

impl KeySlot {
    pub const BOTH: [Self; 2] = [Self::Primary, Self::Secondary];

    /// The slot's index in a `[primary, secondary]` pair.
    pub fn index(self) -> usize {
        self as usize
    }

    #[must_use]
    pub fn other(self) -> Self {
        match self {
            Self::Primary => Self::Secondary,
            Self::Secondary => Self::Primary,
        }
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Primary => "primary",
            Self::Secondary => "secondary",
        }
    }

    /// The name of the Secret entry that holds this slot's key.
    pub fn secret_entry(self) -> &'static str {
        match self {
            Self::Primary => "primaryKey",
            Self::Secondary => "secondaryKey",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_supplied_key_is_trimmed_and_must_be_visible_ascii() {
        let longest = "k".repeat(256);
        for (given, key) in [
            ("abc\n", Some("abc")),
            ("\u{feff} abc\r\n", Some("abc")),
            (&longest, Some(longest.as_str())),
            (&format!("{longest}k"), None),
            (" \n", None),
            ("a b", None),
            ("clé", None),
        ] {
            assert_eq!(Key::parse(given.as_bytes()).as_ref().map(Key::expose), key, "{given:?}");
        }
    }

    #[test]
    fn debug_output_hides_the_key() {
        assert_eq!(format!("{:?}", Key::generate([0xab; 16])), "Key(hidden)");
    }
}
