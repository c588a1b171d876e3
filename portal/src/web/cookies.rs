//! The portal's cookies. Each value is sealed, so the browser can neither read nor change it.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::{COOKIE, HeaderName, SET_COOKIE};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::portal::Portal;

/// The visitor who is signed in.
pub(super) const SESSION: &str = "keygate-session";
/// Set from signing out until the next sign-in.
pub(super) const SIGNED_OUT: &str = "keygate-signed-out";
/// The start of the name of each sign-in that is under way.
pub(super) const SIGN_IN: &str = "keygate-sign-in";
/// The Subscription whose keys the next page is to show.
pub(super) const SHOW_KEYS: &str = "keygate-show-keys";

pub(super) type SetCookie = (HeaderName, String);

#[derive(Clone)]
pub(super) struct Cookies {
    portal: Arc<Portal>,
    /// The names, with no prefix, and the sealed values.
    received: Arc<[(String, String)]>,
}

fn is_secure(portal: &Portal) -> bool {
    portal.provider.as_ref().is_some_and(|p| p.settings.public_url.scheme() == "https")
}

/// With this prefix, no other host of the same site can set the cookie.
fn prefix(portal: &Portal) -> &'static str {
    if is_secure(portal) { "__Host-" } else { "" }
}

impl Cookies {
    pub(super) fn read(portal: Arc<Portal>, headers: &HeaderMap) -> Self {
        let all =
            headers.get_all(COOKIE).iter().flat_map(|line| line.as_bytes().split(|b| *b == b';'));
        let own = all
            .filter_map(|cookie| str::from_utf8(cookie).ok()?.trim().strip_prefix(prefix(&portal)))
            .filter_map(|cookie| cookie.split_once('='))
            .filter(|(name, _)| name.starts_with("keygate-"));
        Self { received: own.map(|(name, value)| (name.into(), value.into())).collect(), portal }
    }

    pub(super) fn get<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let mut named = self.received.iter().filter(|(found, _)| found == name);
        named.find_map(|(_, sealed)| self.portal.sealer.open(name, sealed))
    }

    /// Each cookie whose name begins with `start`: its name, its value, and its size in bytes.
    pub(super) fn starting_with<T: DeserializeOwned>(&self, start: &str) -> Vec<(&str, T, usize)> {
        let named = self.received.iter().filter(|(name, _)| name.starts_with(start));
        let open = |(name, sealed): &(String, String)| self.portal.sealer.open(name, sealed);
        named.filter_map(|cookie| Some((&*cookie.0, open(cookie)?, cookie.1.len()))).collect()
    }

    pub(super) fn set(&self, name: &str, value: &impl Serialize, lifetime: Duration) -> SetCookie {
        self.header(name, &self.portal.sealer.seal(name, value, lifetime), lifetime)
    }

    pub(super) fn remove(&self, name: &str) -> SetCookie {
        self.header(name, "", Duration::ZERO)
    }

    fn header(&self, name: &str, value: &str, lifetime: Duration) -> SetCookie {
        let (prefix, seconds) = (prefix(&self.portal), lifetime.as_secs());
        let secure = if is_secure(&self.portal) { "; Secure" } else { "" };
        let attributes = format!("Path=/; Max-Age={seconds}; HttpOnly; SameSite=Lax{secure}");
        (SET_COOKIE, format!("{prefix}{name}={value}; {attributes}"))
    }
}
