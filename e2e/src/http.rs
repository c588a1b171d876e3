//! An HTTP/1.1 client that sends exactly the bytes it is given.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

#[derive(Debug, Default, Clone)]
pub struct Response {
    pub status: u16,
    /// With names in lower case.
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Response {
    /// All of a header's lines, joined; `None` if there is none.
    pub fn header(&self, name: &str) -> Option<String> {
        let lines =
            self.headers.iter().filter(|(found, _)| found == name).map(|(_, value)| value.clone());
        lines.reduce(|all, line| format!("{all}, {line}"))
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}

/// A GET on a connection of its own. Each header is a whole line.
pub fn get(address: SocketAddr, target: &str, headers: &[&str]) -> Response {
    Connection::open(address).call("GET", target, headers, "")
}

/// The sum of the series whose lines hold each of the words in `series`, the first being the name.
pub fn metric(admin: SocketAddr, series: &str) -> f64 {
    let (text, name) = (get(admin, "/metrics", &[]).body, series.split(' ').next());
    let named = text.lines().filter(|line| line.split(['{', ' ']).next() == name);
    let matching = named.filter(|line| series.split(' ').all(|word| line.contains(word)));
    matching.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

pub struct Connection(pub BufReader<TcpStream>);

impl Connection {
    pub fn open(address: SocketAddr) -> Self {
        Self::try_open(address).unwrap()
    }

    pub fn try_open(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_read_timeout(Some(Duration::from_secs(60)))?;
        socket.set_nodelay(true)?;
        Ok(Self(BufReader::new(socket)))
    }

    #[track_caller]
    pub fn call(&mut self, method: &str, target: &str, headers: &[&str], body: &str) -> Response {
        self.try_call(method, target, headers, body).unwrap()
    }

    pub fn try_call(
        &mut self,
        method: &str,
        target: &str,
        headers: &[&str],
        body: &str,
    ) -> io::Result<Response> {
        let mut lines = vec![format!("{method} {target} HTTP/1.1")];
        if !headers.iter().any(|line| line.starts_with("Host:")) {
            lines.push("Host: gateway.test".into());
        }
        lines.extend(headers.iter().map(ToString::to_string));
        lines.extend((!body.is_empty()).then(|| format!("Content-Length: {}", body.len())));
        self.0.get_mut().write_all(format!("{}\r\n\r\n{body}", lines.join("\r\n")).as_bytes())?;
        if method == "HEAD" { self.head() } else { self.response() }
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    pub fn head(&mut self) -> io::Result<Response> {
        let status = self.line()?.split(' ').nth(1).and_then(|code| code.parse().ok());
        let mut response =
            Response { status: status.ok_or(io::ErrorKind::InvalidData)?, ..Response::default() };
        while let Some((name, value)) = self.line()?.split_once(':') {
            response.headers.push((name.to_lowercase(), value.trim().into()));
        }
        Ok(response)
    }

    pub fn response(&mut self) -> io::Result<Response> {
        let mut response = self.head()?;
        if matches!(response.status, 100 | 204 | 304) {
            return Ok(response);
        }
        if let Some(length) = response.header("content-length") {
            response.body = self.exactly(length.parse().unwrap())?;
        } else if response.header("transfer-encoding").is_some() {
            while let Some(chunk) = self.chunk()? {
                response.body.push_str(&chunk);
            }
        } else {
            self.0.read_to_string(&mut response.body)?;
        }
        Ok(response)
    }

    /// The next piece of a chunked body; `None` at its proper end.
    pub fn chunk(&mut self) -> io::Result<Option<String>> {
        let length = usize::from_str_radix(&self.line()?, 16).map_err(io::Error::other)?;
        let chunk = self.exactly(length)?;
        while !self.line()?.is_empty() {}
        Ok((length > 0).then_some(chunk))
    }

    /// Waits for the other end to close, and says whether it did so with nothing more to say.
    pub fn closes(&mut self) -> bool {
        self.0
            .read(&mut [0])
            .map_or_else(|error| error.kind() == io::ErrorKind::ConnectionReset, |read| read == 0)
    }

    fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line)? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line.trim_end_matches(['\r', '\n']).into()),
        }
    }

    fn exactly(&mut self, length: usize) -> io::Result<String> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into())
    }
}
