//! The chart with the portal: two replicas that HAProxy sends requests to in turn, two gateways,
//! Redis, a webhook and an OpenID provider.

use std::net::SocketAddr;

use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{
    Backend, ControlPlane, Forms, Pod, Process, Provider, Redis, Release, Run, Submission,
    free_address, tool,
};
use serde_json::{Value, json};

pub(crate) struct Installed<'a> {
    pub world: World<'a>,
    pub portals: [Pod; 2],
    pub provider: Provider,
    pub webhook: Backend,
    pub redis: Redis,
    pub url: String,
    /// Where HAProxy takes requests for the portal, and for the gateways.
    fronts: [SocketAddr; 2],
    balancer: Process,
}

impl Installed<'static> {
    pub(crate) fn new() -> Self {
        Self::on(&SHARED, json!({}))
    }
}

impl<'a> Installed<'a> {
    pub(crate) fn on(plane: &'a ControlPlane, values: Value) -> Self {
        let (front, gateway, redis, webhook) =
            (free_address(), free_address(), Redis::default(), Backend::default());
        let url = format!("http://{front}");
        let provider = Provider::start(plane, &url);
        let world = World::installed_by(plane, 2, values, |namespace, values| {
            let (mut values, mut secret) = (values.clone(), Provider::secret());
            secret["stringData"]["url"] = json!(redis.url());
            secret["stringData"]["hook"] = json!(format!("http://{}/hook-secret", webhook.address));
            plane
                .call("POST", "/api/v1/namespaces", json!({"metadata": {"name": namespace}}))
                .unwrap();
            plane.call("POST", &format!("/api/v1/namespaces/{namespace}/secrets"), secret).unwrap();
            values["portal"] = provider.values(gateway);
            values["portal"]["namespace"] = json!(namespace.replace("system", "portal"));
            values["portal"]["secret"] = json!({"notifyUrlKey": "hook"});
            values["gateway"]["redis"] = json!({"secretName": "keygate-portal"});
            Release::install(plane, namespace, &values)
        });
        let portals = [(); 2].map(|()| world.release.pod("portal"));
        let fronts = [front, gateway];
        let balancer = balance(&world, &portals, fronts);
        Self { world, portals, provider, webhook, redis, url, fronts, balancer }
    }

    /// Changes the chart's `portal` values, and replaces both replicas.
    pub(crate) fn upgrade(&mut self, values: Value) {
        let mut helm =
            self.world.plane.helm(&self.world.fill("upgrade keygate charts/keygate -n $SYS"));
        helm.words("--reuse-values -f -").feed(json!({"portal": values}).to_string()).ok();
        self.balancer.kill();
        self.portals = [(); 2].map(|()| self.world.release.pod("portal"));
        self.balancer = balance(&self.world, &self.portals, self.fronts);
    }

    /// Sends `form` to one replica, and follows no redirect.
    pub(crate) fn send_to(&self, replica: usize, user: &mut Forms, form: &Submission) -> u16 {
        let mut form = form.clone();
        form.url.set_port(Some(self.portals[replica].port("http").port())).unwrap();
        user.send_once(&form)
    }

    /// Applies, and waits until both replicas list the Product `$A/p` with its Api.
    pub(crate) fn offer(&self, manifests: &[String]) {
        self.world.settle(manifests);
        let (user, page) = (self.user("probe", ""), self.world.fill("/apis/$A/a"));
        let cookie = format!("Cookie: {}", user.cookie_line("127.0.0.1"));
        for portal in &self.portals {
            keygate_e2e::until("it is listed", || {
                keygate_e2e::get(portal.port("http"), &page, &[&cookie]).status == 200
            });
        }
    }

    pub(crate) fn user(&self, user: &str, groups: &str) -> Forms {
        crate::signed_in(&self.url, user, groups)
    }

    pub(crate) fn logs(&self) -> String {
        self.portals.iter().map(|portal| portal.process.log()).collect()
    }
}

fn balance(world: &World, portals: &[Pod], [front, gateway]: [SocketAddr; 2]) -> Process {
    let pool = |pods: &[Pod]| {
        let [a, b] = [0, 1].map(|index| pods[index].port("http"));
        format!("balance roundrobin\n server a {a}\n server b {b}")
    };
    let config = world.plane.path(&format!("haproxy-{}.cfg", front.port()));
    let text = format!(
        "defaults\n mode http\n timeout connect 5s\n timeout client 90s\n timeout server 90s\n option httpclose
         listen portal\n bind {front}\n {}\n listen gateway\n bind {gateway}\n {}\n",
        pool(portals),
        pool(&world.gateways)
    );
    std::fs::write(&config, text).unwrap();
    let mut balancer =
        Process::start(tool("haproxy").words("-db -f").arg(&config), &config.with_extension("log"));
    balancer.until("HAProxy listens", || std::net::TcpStream::connect(front).is_ok());
    balancer
}
