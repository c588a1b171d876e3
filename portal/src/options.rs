use std::str::FromStr;

use keygate_counters::Meter;
use keygate_snapshot::current::Policies;
use url::Url;

use crate::smtp::Email;

/// How a portal runs. `keygate portal --help` describes each setting.
pub struct Options {
    /// The namespace that holds the portal's Subscriptions and Approvals.
    pub namespace: String,
    pub gateway_url: Url,
    /// A URL at which the console reaches a gateway directly, with no load balancer that routes by
    /// `Host`.
    pub console_url: Option<Url>,
    pub sign_in: SignIn,
    /// The secret from which the key that seals cookies is derived.
    pub secret: Vec<u8>,
    pub global_policies: Policies,
    pub meter: Option<Meter>,
    pub notify_url: Option<Url>,
    pub branding: Branding,
}

/// The settings that [`Options`] has no field for. The defaults turn each of them off.
#[derive(Default)]
#[non_exhaustive]
pub struct ExtraOptions {
    pub provider: ProviderOptions,
    /// Whom visitors should ask for help, such as an email address.
    pub contact: Option<String>,
    /// With `None`, the webhook's host decides.
    pub notify_format: Option<NoticeFormat>,
    pub email: Option<Email>,
}

/// Settings for providers that differ from the OpenID standard.
#[derive(Default)]
#[non_exhaustive]
pub struct ProviderOptions {
    /// Where the discovery document is, if not under the issuer's URL.
    pub discovery_url: Option<Url>,
    /// Whether an address counts as verified unless the provider says that it is not.
    pub trusts_email: bool,
    /// A claim that identifies a person even if their `sub` changes.
    pub id_claim: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum NoticeFormat {
    Text,
    AdaptiveCard,
}

pub enum SignIn {
    /// Visitors type any name into a form. The portal then serves only loopback host names.
    Form,
    OpenId(Box<OpenId>),
}

pub struct OpenId {
    /// The portal's URL as browsers see it, with no path.
    pub public_url: Url,
    pub issuer: Url,
    pub client_id: String,
    pub client_secret: Option<String>,
    pub scopes: Vec<String>,
    pub groups_claim: String,
}

pub struct Branding {
    pub title: String,
    pub logo: Option<Logo>,
    pub accent: Accent,
}

pub struct Logo {
    pub(crate) media_type: &'static str,
    pub(crate) bytes: Vec<u8>,
}

impl Logo {
    /// Returns `None` unless `bytes` is an SVG, PNG, JPEG or WebP image.
    pub fn read(bytes: Vec<u8>) -> Option<Self> {
        let media_type = match &bytes[..] {
            [0x89, b'P', b'N', b'G', ..] => "image/png",
            [0xff, 0xd8, ..] => "image/jpeg",
            [b'R', b'I', b'F', b'F', ..] => "image/webp",
            text if text.windows(4).any(|tag| tag == b"<svg") => "image/svg+xml",
            _ => return None,
        };
        Some(Self { media_type, bytes })
    }
}

/// A colour: red, green and blue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Accent(pub(crate) [u8; 3]);

impl FromStr for Accent {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (mut digits, mut colour) = (text.trim_start_matches('#').to_owned(), [0; 3]);
        if digits.len() == 3 {
            digits = digits.chars().flat_map(|digit| [digit; 2]).collect();
        }
        hex::decode_to_slice(digits, &mut colour).map_err(|_| "write a colour like #3452d9")?;
        Ok(Self(colour))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot set up the portal: {0}")]
pub struct SetupError(pub(crate) String);
