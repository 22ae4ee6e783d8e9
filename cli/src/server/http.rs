//! `/metrics`, `/healthz` and `/readyz`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use prometheus::{IntGauge, Opts, Registry, TEXT_FORMAT, TextEncoder};
use tokio::net::TcpListener;
use tokio::sync::{Mutex, watch};
use tokio::task::JoinHandle;

use crate::process::threads;

const CONNECTIONS_MAX: usize = 256;
const CONNECTION_LIFE: Duration = Duration::from_secs(10);
const BUFFER_MAX_BYTES: usize = 16 << 10;

pub fn router(
    registry: Registry,
    ready: watch::Receiver<bool>,
    obstacle: watch::Receiver<Option<&'static str>>,
    stopping: watch::Receiver<bool>,
    failed: watch::Receiver<bool>,
) -> Result<Router> {
    let build = Opts::new("berth_build_info", "Always 1. Its label gives the version.");
    let build = IntGauge::with_opts(build.const_label("version", env!("CARGO_PKG_VERSION")))?;
    build.set(1);
    registry.register(Box::new(build))?;
    // With thousands of lockers the page takes a while, so it is made off the servers' threads.
    let one_at_a_time = Arc::new(Mutex::new(()));
    let metrics = move || async move {
        let turn = one_at_a_time.lock_owned().await;
        let text = threads::unblock(move || {
            let _turn = turn;
            TextEncoder::new().encode_to_string(&registry.gather())
        });
        text.await
            .map(|text| ([(header::CONTENT_TYPE, TEXT_FORMAT)], text))
            .map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))
    };
    let health = {
        let failed = failed.clone();
        move || async move {
            match *failed.borrow() {
                true => (StatusCode::SERVICE_UNAVAILABLE, "failed\n"),
                false => (StatusCode::OK, "ok\n"),
            }
        }
    };
    let readiness = move || async move {
        let refusal = match (*ready.borrow(), *obstacle.borrow()) {
            _ if *stopping.borrow() || *failed.borrow() => "stopping\n".to_owned(),
            (false, Some(cause)) => format!("not ready: {cause}\n"),
            (false, None) => "not ready\n".to_owned(),
            (true, _) => return (StatusCode::OK, "ok\n".to_owned()),
        };
        (StatusCode::SERVICE_UNAVAILABLE, refusal)
    };
    Ok(Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(health))
        .route("/readyz", get(readiness)))
}

/// Unlike `axum::serve`, this caps the number, life and memory of connections, which anyone who
/// reaches the port can open.
pub async fn serve(mut listener: TcpListener, router: Router) {
    let mut open: VecDeque<JoinHandle<()>> = VecDeque::new();
    loop {
        let (socket, _) = axum::serve::Listener::accept(&mut listener).await;
        open.retain(|connection| !connection.is_finished());
        // The oldest gives way, so that idle connections cannot keep a probe out.
        if open.len() >= CONNECTIONS_MAX {
            open.pop_front().inspect(|oldest| oldest.abort());
        }
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(BUFFER_MAX_BYTES)
            .serve_connection(TokioIo::new(socket), TowerToHyperService::new(router.clone()));
        open.push_back(tokio::spawn(async move {
            _ = tokio::time::timeout(CONNECTION_LIFE, connection).await
        }));
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn a_server_is_healthy_until_it_fails_and_ready_only_between_start_and_stop() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let [ready, stopping, failed] = [false; 3].map(watch::Sender::new);
        let (_, obstacle) = watch::channel(None);
        let router = router(
            Registry::new(),
            ready.subscribe(),
            obstacle,
            stopping.subscribe(),
            failed.subscribe(),
        )
        .unwrap();
        tokio::spawn(serve(listener, router));
        let get = async |path: &str| {
            let mut socket = tokio::net::TcpStream::connect(address).await.unwrap();
            socket.write_all(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes()).await.unwrap();
            let mut answer = String::new();
            socket.read_to_string(&mut answer).await.unwrap();
            answer
        };
        assert!(get("/healthz").await.starts_with("HTTP/1.1 200"));
        assert!(get("/metrics").await.contains("berth_build_info{version="));
        assert!(get("/readyz").await.starts_with("HTTP/1.1 503"));
        ready.send_replace(true);
        assert!(get("/readyz").await.starts_with("HTTP/1.1 200"));
        failed.send_replace(true);
        assert!(get("/healthz").await.starts_with("HTTP/1.1 503"));
        assert!(get("/readyz").await.starts_with("HTTP/1.1 503"));
        failed.send_replace(false);
        stopping.send_replace(true);
        assert!(get("/readyz").await.starts_with("HTTP/1.1 503"));
    }
}
