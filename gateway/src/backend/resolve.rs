use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{LocalBoxFuture, Shared};
use ipnet::IpNet;

use super::Failure;
use crate::Options;

const KEEP: Duration = Duration::from_secs(2);

/// Calls for one name share one lookup, so a name that hangs holds up one thread, not all.
type Lookup = Shared<LocalBoxFuture<'static, Result<Rc<[IpAddr]>, String>>>;

pub(super) struct Resolver {
    fixed: HashMap<String, SocketAddr>,
    denied: Vec<IpNet>,
    lookups: RefCell<HashMap<String, (Instant, Lookup)>>,
}

impl Resolver {
    pub(super) fn new(options: &Options) -> Self {
        let fixed =
            options.resolve.iter().map(|(name, to)| (name.to_ascii_lowercase(), *to)).collect();
        Self { fixed, denied: options.denied_ranges.clone(), lookups: RefCell::default() }
    }

    /// The addresses that may be connected to. The guard sees exactly what will be used.
    pub(super) async fn resolve(&self, name: &str, port: u16) -> Result<Vec<SocketAddr>, Failure> {
        let found = match (self.fixed.get(name), name.parse()) {
            (Some(fixed), _) => vec![*fixed],
            (None, Ok(address)) => vec![SocketAddr::new(address, port)],
            (None, Err(_)) => {
                let found = self
                    .lookup(name)
                    .await
                    .map_err(|why| Failure::Resolve(io::Error::other(why)))?;
                found.iter().map(|address| SocketAddr::new(*address, port)).collect()
            }
        };
        let allowed: Vec<_> =
            found.into_iter().filter(|to| !is_denied(to.ip(), &self.denied)).collect();
        if allowed.is_empty() { Err(Failure::Denied) } else { Ok(allowed) }
    }

    fn lookup(&self, name: &str) -> Lookup {
        let mut lookups = self.lookups.borrow_mut();
        let is_awaited = |lookup: &Lookup| lookup.strong_count().is_some_and(|count| count > 1);
        lookups.retain(|_, (since, lookup)| since.elapsed() < KEEP || is_awaited(lookup));
        let (_, lookup) = lookups.entry(name.to_owned()).or_insert_with(|| {
            let found = tokio::net::lookup_host((name.to_owned(), 0)).map(|found| {
                found.map(|all| all.map(|one| one.ip()).collect()).map_err(|why| why.to_string())
            });
            (Instant::now(), found.boxed_local().shared())
        });
        lookup.clone()
    }
}

/// An IPv4 address is the same address when written as IPv6, and the unspecified one is loopback.
fn is_denied(address: IpAddr, denied: &[IpNet]) -> bool {
    let reached = match address.to_canonical() {
        IpAddr::V4(any) if any.is_unspecified() => std::net::Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(any) if any.is_unspecified() => std::net::Ipv6Addr::LOCALHOST.into(),
        other => other,
    };
    denied.iter().any(|range| range.contains(&reached))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolver(denied: &[&str]) -> Resolver {
        let denied = denied.iter().map(|range| range.parse().unwrap()).collect();
        Resolver { fixed: HashMap::new(), denied, lookups: RefCell::default() }
    }

    #[tokio::test]
    async fn the_guard_judges_what_a_name_resolves_to() {
        assert!(resolver(&[]).resolve("localhost", 1).await.unwrap()[0].ip().is_loopback());
        let guarded = resolver(&["127.0.0.0/8", "::1/128"]).resolve("localhost", 1).await;
        assert!(matches!(guarded, Err(Failure::Denied)));
    }

    #[tokio::test]
    async fn a_name_is_resolved_again_once_its_answer_is_old() {
        let (resolver, earlier) = (resolver(&[]), IpAddr::from([192, 0, 2, 1]));
        // One answer seems to come from the future, so that it is fresh however slow the test is.
        for (since, kept) in [(Instant::now() + KEEP * 1000, true), (Instant::now() - KEEP, false)]
        {
            let answer = std::future::ready(Ok(Rc::from([earlier]))).boxed_local().shared();
            resolver.lookups.borrow_mut().insert("localhost".into(), (since, answer));
            assert_eq!(resolver.resolve("localhost", 1).await.unwrap()[0].ip() == earlier, kept);
        }
    }

    #[test]
    fn a_denied_range_is_denied_in_every_spelling() {
        let denied = ["169.254.0.0/16", "fe80::/10", "127.0.0.0/8"].map(|net| net.parse().unwrap());
        for (address, expected) in [
            ("169.254.1.1", true),
            ("::ffff:169.254.1.1", true),
            ("fe80::1", true),
            ("0.0.0.0", true),
            ("169.255.0.1", false),
            ("2001:db8::1", false),
        ] {
            assert_eq!(is_denied(address.parse().unwrap(), &denied), expected, "{address}");
        }
    }
}
