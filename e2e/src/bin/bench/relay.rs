//! The floor: one thread that copies bytes between each client and the backend, and reads none.

use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpStream};

pub(crate) fn run(address: SocketAddr, backend: SocketAddr) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    runtime.block_on(async {
        let listener = TcpListener::bind(address).await.unwrap();
        while let Ok((mut front, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut back = TcpStream::connect(backend).await?;
                front.set_nodelay(true).and(back.set_nodelay(true))?;
                tokio::io::copy_bidirectional(&mut front, &mut back).await
            });
        }
    });
}
