//! One Redis or a cluster, with a faulty proxy before each server.

use keygate_e2e::{FaultyProxy, Redis, until};
use keygate_policy::Charge;

/// Pods sign in with no more than the rights that `docs/redis.md` lists.
const USER: &str = "user pod on >secret ~keygate:* +evalsha +script|load +hmget +hincrby +hset \
    +pexpire +persist +pttl +hexists +hget +hgetall +hkeys +hdel +expire";
const CLUSTER_RIGHTS: &str = "+cluster|slots +cluster|info +eval +asking +ping";

pub(crate) struct Servers {
    pub nodes: Vec<Redis>,
    pub proxies: Vec<FaultyProxy>,
}

impl Servers {
    pub(crate) fn one() -> Self {
        let redis = Redis::start(Default::default(), &format!("save \"\"\n{USER}"));
        Self { proxies: vec![FaultyProxy::to(redis.address())], nodes: vec![redis] }
    }

    pub(crate) fn cluster() -> Self {
        let mut nodes = Redis::cluster(&format!("save \"\"\n{USER} {CLUSTER_RIGHTS}"));
        let proxies = Vec::from(nodes.each_ref().map(|node| FaultyProxy::to(node.address())));
        for (node, proxy) in nodes.iter_mut().zip(&proxies) {
            let bus = node.ask("CONFIG GET cluster-port").replace("cluster-port", "");
            node.configure("cluster-announce-bus-port", bus.trim());
            node.configure("cluster-announce-port", &proxy.address.port().to_string());
        }
        until("every node names the proxies", || {
            let views = nodes.each_ref().map(|node| node.ask("CLUSTER NODES"));
            let is_named = |proxy: &FaultyProxy| {
                views.iter().all(|view| view.contains(&format!("{}@", proxy.address)))
            };
            proxies.iter().all(is_named)
        });
        Self { nodes: nodes.into(), proxies }
    }

    pub(crate) fn both() -> [fn() -> Self; 2] {
        [Self::one, Self::cluster]
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://pod:secret@{}", self.proxies[0].address)
    }

    /// Runs a command on the server that has the charge's key, which stands for `KEY`.
    pub(crate) fn ask(&self, command: &str, charge: &Charge) -> String {
        let command = command.replace("KEY", &charge.counter.to_string());
        let mut replies = self.nodes.iter().map(|node| node.ask(&command));
        replies.find(|reply| !reply.starts_with("MOVED")).unwrap()
    }

    /// The count as any release would read it.
    pub(crate) fn count(&self, charge: &Charge) -> u64 {
        let fields = self.ask("HMGET KEY used slots", charge);
        let numbers = fields.split_whitespace().map(|part| part.rsplit(':').next().unwrap());
        numbers.map(|number| number.parse::<u64>().unwrap()).sum()
    }
}
