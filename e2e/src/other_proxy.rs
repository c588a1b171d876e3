use std::net::SocketAddr;
use std::process::Command;

use tempfile::TempDir;

use crate::{Connection, Process, Run, checkout, fetched, free_address, tool};

/// The configurations in `examples/proxies`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    EnvoyGrpc,
    EnvoyHttp,
    Nginx,
    Traefik,
}

impl Asker {
    /// That of the example, with one route for every path. `api` is what that route names.
    pub fn config(self, api: &str, [listen, authz, backend]: [SocketAddr; 3]) -> String {
        let file = ["envoy-grpc.yaml", "envoy-http.yaml", "nginx.conf", "traefik.yaml"];
        let text = std::fs::read_to_string(checkout("examples/proxies").join(file[self as usize]));
        let ports = [("8000", listen), ("9191", authz), ("8081", backend)];
        // A real port may have an example's digits in it.
        let marked =
            ports.iter().fold(text.unwrap(), |all, (own, _)| all.replace(own, &format!("<{own}>")));
        let text = ports.iter().fold(marked, |all, (own, real)| {
            all.replace(&format!("<{own}>"), &real.port().to_string())
        });
        text.replace("default/weather", "<api>").replace("/weather", "/").replace("<api>", api)
    }
}

/// A proxy that asks keygate about each call.
pub struct OtherProxy {
    pub address: SocketAddr,
    pub process: Process,
    _folder: TempDir,
}

impl OtherProxy {
    pub fn start(asker: Asker, api: &str, authz: SocketAddr, backend: SocketAddr) -> Self {
        let address = free_address();
        Self::with_config(asker, address, &asker.config(api, [address, authz, backend]))
    }

    pub fn with_config(asker: Asker, address: SocketAddr, config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("config.yaml"), config).unwrap();
        let (mut command, words) = match asker {
            Asker::Nginx => (tool("nginx"), "-p . -e stderr -c config.yaml".into()),
            Asker::Traefik => (
                Command::new(fetched("traefik").join("traefik")),
                format!(
                    "--global.checknewversion=false --global.sendanonymoususage=false \
                     --entrypoints.web.address={address} --providers.file.filename=config.yaml"
                ),
            ),
            _ => (
                Command::new(fetched("envoy")),
                "--concurrency 1 --disable-hot-restart -l error -c config.yaml".into(),
            ),
        };
        if asker == Asker::Nginx {
            command.args(["-g", "master_process off;"]);
        }
        command.current_dir(&folder).words(&words);
        let mut process = Process::start(&mut command, &folder.path().join("log"));
        process.until("the proxy listens", || Connection::try_open(address).is_ok());
        // Traefik listens before it has its routes.
        let has_routes = || crate::get(address, "/", &[]).body != "404 page not found\n";
        process.until("the proxy has its routes", || asker != Asker::Traefik || has_routes());
        Self { address, process, _folder: folder }
    }
}
