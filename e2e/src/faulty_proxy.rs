use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;

use crate::{RUNTIME, until};

/// Only this much of a connection's start is recorded.
const RECORDED: usize = 1 << 20;

/// A TCP proxy that delays, holds, drops and repeats what passes through it.
pub struct FaultyProxy {
    pub address: SocketAddr,
    target: SocketAddr,
    state: Arc<Mutex<State>>,
    task: AbortHandle,
}

#[derive(Default)]
struct State {
    delay: Duration,
    is_refusing: bool,
    connections: Vec<watch::Sender<Faults>>,
    /// What each client has sent.
    recordings: Vec<Arc<Mutex<Vec<u8>>>>,
}

#[derive(Default, Clone, Copy)]
struct Faults {
    holds_requests: bool,
    holds_replies: bool,
    is_cut: bool,
}

impl FaultyProxy {
    pub fn to(target: SocketAddr) -> Self {
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, state) = (listener.local_addr().unwrap(), Arc::<Mutex<State>>::default());
        let shared = state.clone();
        let task = RUNTIME.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let (mut state, recording) = (shared.lock().unwrap(), Arc::default());
                if !state.is_refusing {
                    let (sender, faults) = watch::channel(Faults::default());
                    state.connections.push(sender);
                    state.recordings.push(Arc::clone(&recording));
                    connections.spawn(serve(client, target, faults, shared.clone(), recording));
                }
            }
        });
        Self { address, target, state, task: task.abort_handle() }
    }

    fn change_open_connections(&self, change: impl Fn(&mut Faults)) {
        let connections = &mut self.state.lock().unwrap().connections;
        connections.retain(|connection| !connection.is_closed());
        connections.iter().for_each(|connection| connection.send_modify(&change));
    }

    /// Delays each request, on every connection.
    pub fn delay(&self, delay: Duration) {
        self.state.lock().unwrap().delay = delay;
    }

    /// On the connections that are open, until [`heal`](Self::heal). New connections overtake them.
    pub fn hold_requests(&self) {
        self.change_open_connections(|faults| faults.holds_requests = true);
    }

    pub fn hold_replies(&self) {
        self.change_open_connections(|faults| faults.holds_replies = true);
    }

    /// Closes the clients' side. Replies that are held are lost, and requests still arrive later.
    pub fn cut(&self) {
        self.change_open_connections(|faults| faults.is_cut = true);
    }

    pub fn refuse_connections(&self) {
        self.state.lock().unwrap().is_refusing = true;
    }

    /// Ends every fault, and waits until the server has had all that was held on cut connections.
    pub fn heal(&self) {
        let state = || self.state.lock().unwrap();
        state().delay = Duration::ZERO;
        state().is_refusing = false;
        self.change_open_connections(|faults| {
            (faults.holds_requests, faults.holds_replies) = (false, false);
        });
        until("the late requests have arrived", || {
            state().connections.iter().all(|one| one.is_closed() || !one.borrow().is_cut)
        });
    }

    /// Sends the server all that the clients have sent, once more, with the newest connection first.
    pub fn replay(&self) {
        let recordings = self.state.lock().unwrap().recordings.clone();
        for recording in recordings.iter().rev() {
            let bytes = recording.lock().unwrap().clone();
            RUNTIME.block_on(async {
                let Ok(server) = TcpStream::connect(self.target).await else { return };
                let (mut replies, mut requests) = server.into_split();
                let send =
                    async { requests.write_all(&bytes).await.and(requests.shutdown().await) };
                let mut nowhere = tokio::io::sink();
                drop(tokio::join!(send, tokio::io::copy(&mut replies, &mut nowhere)));
            });
        }
    }

    pub fn forget_recordings(&self) {
        self.state.lock().unwrap().recordings.clear();
    }
}

impl Drop for FaultyProxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn serve(
    mut client: TcpStream,
    target: SocketAddr,
    faults: watch::Receiver<Faults>,
    state: Arc<Mutex<State>>,
    recording: Arc<Mutex<Vec<u8>>>,
) {
    let Ok(server) = TcpStream::connect(target).await else { return };
    client.set_nodelay(true).and(server.set_nodelay(true)).ok();
    let (mut from_server, mut to_server) = server.into_split();
    let (queue, mut queued) = mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
    let (mut cut, mut held, replies_held) = (faults.clone(), faults.clone(), faults);
    let clients_side = async move {
        let (mut from_client, to_client) = client.split();
        let read_requests = async {
            while let Some(bytes) = read_some(&mut from_client).await {
                let due = Instant::now() + state.lock().unwrap().delay;
                let mut recording = recording.lock().unwrap();
                if recording.len() < RECORDED {
                    recording.extend(&bytes);
                }
                queue.send((due, bytes)).ok();
            }
        };
        tokio::select! {
            () = read_requests => {}
            _ = pass_replies(&mut from_server, to_client, replies_held) => {}
            _ = cut.wait_for(|faults| faults.is_cut) => {}
        }
        drop((client, queue));
        tokio::io::copy(&mut from_server, &mut tokio::io::sink()).await.ok();
    };
    let servers_side = async {
        while let Some((due, bytes)) = queued.recv().await {
            held.wait_for(|faults| !faults.holds_requests).await.ok();
            if due > Instant::now() {
                tokio::time::sleep_until(due).await;
            }
            to_server.write_all(&bytes).await.ok();
        }
        to_server.shutdown().await.ok();
    };
    tokio::join!(clients_side, servers_side);
}

async fn read_some(from: &mut (impl AsyncRead + Unpin)) -> Option<Vec<u8>> {
    let mut bytes = Vec::with_capacity(16 * 1024);
    from.read_buf(&mut bytes).await.ok().filter(|length| *length > 0).map(|_| bytes)
}

async fn pass_replies(
    server: &mut (impl AsyncRead + Unpin),
    mut client: impl AsyncWrite + Unpin,
    mut faults: watch::Receiver<Faults>,
) -> Option<()> {
    loop {
        let bytes = read_some(server).await?;
        faults.wait_for(|faults| !faults.holds_replies).await.ok()?;
        client.write_all(&bytes).await.ok()?;
    }
}
