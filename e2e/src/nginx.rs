use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;

use tempfile::TempDir;

use crate::{Authority, Process, Run, free_address, tool};

/// nginx, as a backend.
pub struct Nginx {
    pub address: SocketAddr,
    pub process: Process,
    folder: TempDir,
}

impl Nginx {
    /// `server` is the inside of its one `server` block, in which `$ADDRESS` is where to listen.
    pub fn start(server: &str, files: &[(&str, &str)]) -> Self {
        let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path temp;"));
        let config = format!(
            "daemon off; master_process off; pid pid; error_log stderr; events {{}}
            http {{ access_log calls; {} server {{ {} }} }}",
            temporary.concat(),
            server.replace("$ADDRESS", &address.to_string()),
        );
        for (name, text) in files.iter().chain([&("nginx.conf", &*config)]) {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let mut nginx = tool("nginx");
        nginx.words("-e stderr -c nginx.conf -p").arg(folder.path());
        let mut process = Process::start(&mut nginx, &folder.path().join("log"));
        process.until("nginx listens", || TcpStream::connect(address).is_ok());
        Self { address, process, folder }
    }

    /// It demands a client certificate, and responds with that certificate's subject,
    /// `Authorization`, `X-Key` and the query, a line each.
    pub fn with_mutual_tls(authority: &Authority) -> Self {
        let server = "listen $ADDRESS ssl; ssl_certificate own.pem; ssl_certificate_key own.pem;
            ssl_session_cache builtin; ssl_verify_client on; ssl_client_certificate ca.pem;
            location / { return 200 '$ssl_client_s_dn\n$http_authorization\n$http_x_key\n$args'; }";
        let (certificate, key) = authority.issue("127.0.0.1");
        Self::start(server, &[("own.pem", &(certificate + &key)), ("ca.pem", &authority.pem())])
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// How many requests it has logged.
    pub fn calls(&self) -> usize {
        std::fs::read_to_string(self.path("calls")).unwrap().lines().count()
    }
}
