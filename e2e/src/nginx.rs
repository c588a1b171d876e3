use std::net::{SocketAddr, TcpStream};

use tempfile::TempDir;

use crate::{Authority, Process, Run, free_address, tool};

/// nginx, as a backend that demands a client certificate. It responds with that certificate's
/// subject, `Authorization`, `X-Key` and the query, a line each.
pub struct MutualTls {
    pub address: SocketAddr,
    _process: Process,
    _folder: TempDir,
}

impl MutualTls {
    pub fn start(authority: &Authority) -> Self {
        let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path temp;"));
        let config = format!(
            "daemon off; master_process off; pid pid; error_log stderr; events {{}}
            http {{ access_log off; {} server {{
              listen {address} ssl; ssl_certificate own.pem; ssl_certificate_key own.pem; ssl_session_cache builtin;
              ssl_verify_client on; ssl_client_certificate ca.pem;
              location / {{ return 200 '$ssl_client_s_dn\n$http_authorization\n$http_x_key\n$args'; }}
            }} }}",
            temporary.concat()
        );
        let (certificate, key) = authority.issue("127.0.0.1");
        for (name, text) in
            [("nginx.conf", config), ("own.pem", certificate + &key), ("ca.pem", authority.pem())]
        {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let mut nginx = tool("nginx");
        nginx.words("-e stderr -c nginx.conf -p").arg(folder.path());
        let mut process = Process::start(&mut nginx, &folder.path().join("log"));
        process.until("nginx listens", || TcpStream::connect(address).is_ok());
        Self { address, _process: process, _folder: folder }
    }
}
