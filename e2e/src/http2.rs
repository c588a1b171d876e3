//! An HTTP/2 client that reads and sends only when it is told to.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use h2::client::{ResponseFuture, SendRequest};
use h2::{RecvStream, SendStream};
use tokio::task::JoinHandle;

use crate::{RUNTIME, Response};

/// One connection, whose own window never fills.
pub struct Http2 {
    sender: SendRequest<Bytes>,
    running: JoinHandle<Result<(), h2::Error>>,
}

pub struct Stream {
    upload: SendStream<Bytes>,
    response: ResponseFuture,
    download: Option<RecvStream>,
}

#[track_caller]
fn wait<T>(work: impl Future<Output = T>) -> T {
    let waited =
        RUNTIME.block_on(async { tokio::time::timeout(Duration::from_secs(60), work).await });
    waited.expect("gave up waiting for the gateway")
}

impl Http2 {
    pub fn open(address: SocketAddr) -> Self {
        wait(async {
            let socket = tokio::net::TcpStream::connect(address).await.unwrap();
            socket.set_nodelay(true).unwrap();
            let mut builder = h2::client::Builder::new();
            builder.initial_connection_window_size(1 << 30).max_local_error_reset_streams(None);
            let (sender, running) = builder.handshake(socket).await.unwrap();
            Self { sender, running: tokio::spawn(running) }
        })
    }

    /// Sends a request's head. Unless it is a GET or a HEAD, its body is still to come.
    pub fn begin(&self, method: &str, path: &str, headers: &[&str]) -> Stream {
        let mut request =
            http::Request::builder().method(method).uri(format!("http://gateway.test{path}"));
        for (name, value) in headers.iter().map(|line| line.split_once(": ").unwrap()) {
            request = request.header(name, value);
        }
        let is_whole = matches!(method, "GET" | "HEAD");
        let (response, upload) =
            self.sender.clone().send_request(request.body(()).unwrap(), is_whole).unwrap();
        Stream { upload, response, download: None }
    }

    #[track_caller]
    pub fn get(&self, path: &str, headers: &[&str]) -> Response {
        self.begin("GET", path, headers).response().unwrap()
    }

    #[track_caller]
    pub fn post(&self, path: &str, body: impl Into<Bytes>) -> Response {
        let mut stream = self.begin("POST", path, &[]);
        stream.send(body, true);
        stream.response().unwrap()
    }
}

impl Drop for Http2 {
    fn drop(&mut self) {
        self.running.abort();
    }
}

impl Stream {
    /// Queues it, however little the gateway takes.
    pub fn send(&mut self, data: impl Into<Bytes>, is_last: bool) {
        self.upload.send_data(data.into(), is_last).unwrap();
    }

    /// The status of an interim response, if one comes before the final one.
    pub fn interim(&mut self) -> Option<u16> {
        Some(wait(poll_fn(|cx| self.response.poll_informational(cx)))?.unwrap().status().as_u16())
    }

    pub fn head(&mut self) -> Result<Response, h2::Error> {
        let (head, download) = wait(&mut self.response)?.into_parts();
        self.download = Some(download);
        let headers = head
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()));
        Ok(Response {
            status: head.status.as_u16(),
            headers: headers.collect(),
            body: String::new(),
        })
    }

    /// The next piece of the response's body, after [`head`](Self::head); `None` at its proper end.
    pub fn data(&mut self) -> Result<Option<Bytes>, h2::Error> {
        let download = self.download.as_mut().unwrap();
        let data = wait(download.data()).transpose()?;
        download.flow_control().release_capacity(data.as_ref().map_or(0, Bytes::len)).ok();
        if data.as_ref().is_some_and(Bytes::is_empty) { self.data() } else { Ok(data) }
    }

    pub fn response(&mut self) -> Result<Response, h2::Error> {
        let mut response = self.head()?;
        while let Some(data) = self.data()? {
            response.body.push_str(&String::from_utf8_lossy(&data));
        }
        Ok(response)
    }

    /// Whether the gateway has sent all that it may before some is read.
    pub fn is_full(&mut self) -> bool {
        self.download.as_mut().unwrap().flow_control().available_capacity() == 0
    }

    pub fn is_reset(&mut self) -> bool {
        poll_fn(|cx| self.upload.poll_reset(cx)).now_or_never().is_some()
    }
}
