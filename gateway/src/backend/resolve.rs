use std::cell::RefCell;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, Shared};
use ipnet::IpNet;

use super::error::BackendError;
use crate::options::Options;

const CACHE_FOR: Duration = Duration::from_secs(2);
/// How long the last good addresses are used while lookups fail. Later they may be someone else's.
const FALLBACK: Duration = Duration::from_secs(300);
/// Like [`FALLBACK`], when DNS says that the name does not exist. A cluster's DNS may cache an
/// existing name for this long.
const FALLBACK_FOR_UNKNOWN: Duration = Duration::from_secs(30);
/// How long a call waits for a lookup, if there are addresses to fall back on.
const WAIT_BEFORE_FALLBACK: Duration = Duration::from_millis(250);

/// What a name last resolved to, and when.
#[derive(Default)]
pub(super) struct LastGood(ArcSwapOption<(Instant, Vec<IpAddr>)>);

/// Calls for one name share one lookup, so a lookup that hangs blocks one thread and not all of them.
type Lookup = Shared<LocalBoxFuture<'static, Result<Vec<IpAddr>, String>>>;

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

    /// The addresses that may be connected to. The denied ranges are checked against these very
    /// addresses, so a second lookup cannot bypass them.
    pub(super) async fn resolve(
        &self,
        name: &str,
        port: u16,
        last: &Arc<LastGood>,
    ) -> Result<Vec<SocketAddr>, BackendError> {
        let found = match (self.fixed.get(name), name.parse()) {
            (Some(fixed), _) => vec![*fixed],
            (None, Ok(address)) => vec![SocketAddr::new(address, port)],
            (None, Err(_)) => {
                let found = self.find(name, last).await.map_err(BackendError::Resolve)?;
                found.iter().map(|address| SocketAddr::new(*address, port)).collect()
            }
        };
        let allowed: Vec<_> =
            found.into_iter().filter(|to| !is_denied(to.ip(), &self.denied)).collect();
        if allowed.is_empty() { Err(BackendError::Denied) } else { Ok(allowed) }
    }

    async fn find(&self, name: &str, last: &Arc<LastGood>) -> Result<Vec<IpAddr>, String> {
        let (lookup, last_good) = (self.lookup(name), last.clone());
        // The lookup has its own task, so that a result that is too late for this call is still stored.
        let mut finding = tokio::task::spawn_local(async move {
            let found = lookup.await?;
            last_good.0.store(Some(Arc::new((Instant::now(), found.clone()))));
            Ok(found)
        });
        let Some(last) = last.0.load_full().filter(|last| last.0.elapsed() < FALLBACK) else {
            return finding.await.unwrap_or_else(|ended| Err(ended.to_string()));
        };
        match tokio::time::timeout(WAIT_BEFORE_FALLBACK, &mut finding).await {
            Ok(Ok(Ok(found))) => Ok(found),
            Ok(Ok(Err(why)))
                if is_unknown_name(&why) && last.0.elapsed() > FALLBACK_FOR_UNKNOWN =>
            {
                Err(why)
            }
            _ => Ok(last.1.clone()),
        }
    }

    fn lookup(&self, name: &str) -> Lookup {
        let mut lookups = self.lookups.borrow_mut();
        let is_awaited = |lookup: &Lookup| lookup.strong_count().is_some_and(|count| count > 1);
        lookups.retain(|_, (since, lookup)| since.elapsed() < CACHE_FOR || is_awaited(lookup));
        let (_, lookup) = lookups.entry(name.to_owned()).or_insert_with(|| {
            let found = tokio::net::lookup_host((name.to_owned(), 0)).map(|found| {
                found.map(|all| all.map(|one| one.ip()).collect()).map_err(|why| why.to_string())
            });
            (Instant::now(), found.boxed_local().shared())
        });
        lookup.clone()
    }
}

/// The standard library gives no error code, only the message from glibc, musl or BSD.
fn is_unknown_name(error: &str) -> bool {
    ["not known", "does not resolve", "No address"].iter().any(|words| error.contains(words))
}

/// An IPv4-mapped IPv6 address counts as its IPv4 address, and the unspecified address counts as
/// loopback.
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

    const EARLIER: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));

    async fn first(resolver: &Resolver, last: LastGood) -> Result<IpAddr, BackendError> {
        let (tasks, last) = (tokio::task::LocalSet::new(), Arc::new(last));
        Ok(tasks.run_until(resolver.resolve("localhost", 1, &last)).await?[0].ip())
    }

    /// A cache entry with a time in the future, so that it stays fresh however slow the test is.
    fn fresh(
        lookup: impl Future<Output = Result<Vec<IpAddr>, String>> + 'static,
    ) -> (Instant, Lookup) {
        (Instant::now() + CACHE_FOR * 1000, lookup.boxed_local().shared())
    }

    #[tokio::test]
    async fn denied_ranges_apply_to_the_addresses_that_a_name_resolves_to() {
        assert!(first(&resolver(&[]), LastGood::default()).await.unwrap().is_loopback());
        let guarded = first(&resolver(&["127.0.0.0/8", "::1/128"]), LastGood::default()).await;
        assert!(matches!(guarded, Err(BackendError::Denied)));
    }

    #[tokio::test]
    async fn a_name_is_resolved_again_once_its_lookup_is_old() {
        let resolver = resolver(&[]);
        for kept in [true, false] {
            let (now, lookup) = fresh(async { Ok(vec![EARLIER]) });
            let since = if kept { now } else { Instant::now() - CACHE_FOR };
            resolver.lookups.borrow_mut().insert("localhost".into(), (since, lookup));
            assert_eq!(first(&resolver, LastGood::default()).await.unwrap() == EARLIER, kept);
        }
    }

    #[tokio::test]
    async fn recent_addresses_are_used_when_a_lookup_fails_or_hangs() {
        let failing = || fresh(async { Err("no answer".into()) });
        for (lookup, age, expected) in [
            (failing(), Duration::ZERO, Some(EARLIER)),
            (fresh(std::future::pending()), Duration::ZERO, Some(EARLIER)),
            (failing(), FALLBACK, None),
            (failing(), FALLBACK / 2, Some(EARLIER)),
            (fresh(async { Err("Name or service not known".into()) }), FALLBACK / 2, None),
        ] {
            let (resolver, last) = (resolver(&[]), (Instant::now() - age, vec![EARLIER]));
            resolver.lookups.borrow_mut().insert("localhost".into(), lookup);
            let last = LastGood(ArcSwapOption::from_pointee(last));
            assert_eq!(first(&resolver, last).await.ok(), expected);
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
