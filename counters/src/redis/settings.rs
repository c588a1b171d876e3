//! Parsing `--redis-url` and `--redis-ca-file`.

use percent_encoding::percent_decode_str;
use redis::{
    Client, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo, RedisResult,
    TlsCertificates,
};

use crate::options::Redis;

const URL_REMEDY: &str = "write a URL like redis://:PASSWORD@HOST:6379/0, with rediss:// for TLS, \
    or like redis+sentinel://:PASSWORD@HOST:26379,HOST:26379/MASTER-NAME/0";
const SENTINEL_PORT: u16 = 26379;

pub(super) type Address = (String, u16);

pub(super) struct Settings {
    /// With Sentinel, the address in here is the first Sentinel's.
    pub server: ConnectionInfo,
    pub sentinels: Option<Sentinels>,
    pub certificates: Option<TlsCertificates>,
}

pub(super) struct Sentinels {
    pub addresses: Vec<Address>,
    pub master_name: String,
    /// For Sentinels that require authentication.
    pub credentials: RedisConnectionInfo,
}

impl Settings {
    /// An error never quotes the URL, which may hold a password.
    pub(super) fn new(options: &Redis) -> Result<Self, String> {
        let read = |path: &std::path::PathBuf| {
            std::fs::read(path).map_err(|error| format!("{}: {error}", path.display()))
        };
        let pem = options.ca_file.as_ref().map(read).transpose()?;
        let certificates =
            pem.map(|pem| TlsCertificates { client_tls: None, root_cert: Some(pem) });
        let (server, sentinels) = parse(options.url.trim()).ok_or(URL_REMEDY)?;
        let settings = Self { server, sentinels, certificates };
        settings.client(settings.server.clone()).map_err(|_| URL_REMEDY)?;
        Ok(settings)
    }

    pub(super) fn client(&self, server: ConnectionInfo) -> RedisResult<Client> {
        match self.certificates.clone() {
            Some(certificates) => Client::build_with_tls(server, certificates),
            None => Client::open(server),
        }
    }

    /// The same settings for another address.
    pub(super) fn at(&self, (host, port): Address) -> ConnectionInfo {
        self.server.clone().set_addr(match *self.server.addr() {
            ConnectionAddr::TcpTls { insecure, .. } => {
                ConnectionAddr::TcpTls { host, port, insecure, tls_params: None }
            }
            _ => ConnectionAddr::Tcp(host, port),
        })
    }
}

fn parse(url: &str) -> Option<(ConnectionInfo, Option<Sentinels>)> {
    let url = url.replacen("valkey", "redis", usize::from(url.starts_with("valkey")));
    let Some((scheme, rest)) = url.split_once("+sentinel://") else {
        return Some((url.into_connection_info().ok()?, None));
    };
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, path) = rest.split_once('/')?;
    let (user, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let (name, database) = path.split_once('/').unwrap_or((path, ""));
    let address = |host: &str| {
        let url = url::Url::parse(&format!("redis://{host}")).ok()?;
        Some((url.host_str()?.trim_matches(['[', ']']).into(), url.port().unwrap_or(SENTINEL_PORT)))
    };
    let addresses = hosts.split(',').map(address).collect::<Option<_>>()?;
    let first = hosts.split(',').next()?;
    let server = format!("{scheme}://{user}{first}/{database}").into_connection_info().ok()?;

    let decoded = |text| percent_decode_str(text).decode_utf8().ok();
    let mut credentials = server.redis_settings().clone().set_db(0);
    if !query.is_empty() {
        let password = decoded(query.strip_prefix("sentinelPassword=")?)?;
        credentials = RedisConnectionInfo::default().set_password(password);
    }
    let master_name = decoded(name).filter(|name| !name.is_empty())?.into();
    Some((server, Some(Sentinels { addresses, master_name, credentials })))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sentinel_url_names_its_sentinels_and_its_master() {
        let url = "valkeys+sentinel://me:a%40b@one,[::1]:7/main/2?sentinelPassword=c%26d";
        let (server, Some(sentinels)) = parse(url).unwrap() else { panic!("no Sentinels") };
        let credentials = server.redis_settings();
        assert!(matches!(server.addr(), ConnectionAddr::TcpTls { .. }));
        assert_eq!(
            (credentials.username(), credentials.password(), credentials.db()),
            (Some("me"), Some("a@b"), 2)
        );
        assert_eq!(sentinels.addresses, [("one".into(), 26379), ("::1".into(), 7)]);
        assert_eq!(
            (&*sentinels.master_name, sentinels.credentials.password()),
            ("main", Some("c&d"))
        );
        for rest in ["one", "one/", "/main", "one,/main", "one/main/x", "one/main?password=a"] {
            assert!(parse(&format!("redis+sentinel://{rest}")).is_none(), "{rest}");
        }
    }
}
