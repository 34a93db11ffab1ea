//! As much HTTP as scrapers and probes need: one GET or HEAD for each connection.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::task::yield_now;
use tokio::time::{sleep, timeout};

/// The most bytes of a request's line and headers. A browser's fit.
const MAX_HEAD: usize = 8 << 10;
const MAX_HEADERS: usize = 64;
/// A connection is closed by then, however far it has come.
const LIFETIME: Duration = Duration::from_secs(5);
/// A further connection takes the place of the oldest, so idle ones cannot keep a scraper out.
const MAX_CONNECTIONS: usize = 64;

/// What a path leads to.
pub(super) enum Page {
    Ok(&'static str),
    Metrics(String),
    Unavailable(String),
    Unknown,
}

/// Serves from a thread of its own. Dropping it closes every connection at once.
pub(super) struct Endpoint {
    stop: Option<oneshot::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Endpoint {
    pub(super) fn start(
        listener: std::net::TcpListener,
        pages: impl Fn(&str) -> Page + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        listener.set_nonblocking(true)?;
        let listener = {
            let _context = runtime.enter();
            TcpListener::from_std(listener)?
        };
        runtime.spawn(accept(listener, Arc::new(pages)));
        let (stop, stopped) = oneshot::channel();
        let run = move || _ = runtime.block_on(stopped);
        let thread = std::thread::Builder::new().name("metrics".into()).spawn(run)?;
        Ok(Self { stop: Some(stop), thread: Some(thread) })
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.stop = None;
        self.thread.take().into_iter().for_each(|thread| drop(thread.join()));
    }
}

type Pages = Arc<dyn Fn(&str) -> Page + Send + Sync>;

async fn accept(listener: TcpListener, pages: Pages) {
    let mut open = VecDeque::<tokio::task::JoinHandle<_>>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of file descriptors, most likely, until some connection closes.
            sleep(Duration::from_millis(20)).await;
            continue;
        };
        open.retain(|task| !task.is_finished());
        if open.len() == MAX_CONNECTIONS {
            open.pop_front().inspect(|oldest| oldest.abort());
        }
        open.push_back(tokio::spawn(timeout(LIFETIME, converse(stream, pages.clone()))));
        // A request that has come is answered before a crowd behind it can push it out.
        yield_now().await;
    }
}

async fn converse(mut stream: TcpStream, pages: Pages) -> io::Result<()> {
    let (mut head, mut len) = (vec![0; MAX_HEAD], 0);
    let reply = loop {
        match stream.read(&mut head[len..]).await? {
            0 => return Ok(()),
            count => len += count,
        }
        if let Some(reply) = respond(&head[..len], &*pages) {
            break reply;
        }
    };
    stream.write_all(reply.as_bytes()).await?;
    stream.shutdown().await?;
    // Closing with bytes unread would reset the connection, and could take the reply with it.
    tokio::io::copy(&mut stream.take(MAX_HEAD as u64), &mut tokio::io::sink()).await.map(drop)
}

/// The whole reply, or `None` while more of the request must come.
fn respond(head: &[u8], pages: &dyn Fn(&str) -> Page) -> Option<String> {
    const PLAIN: &str = "text/plain; charset=utf-8";
    const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";

    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let plain = |status, line: &str| (status, PLAIN, format!("{line}\n"));
    let (status, kind, body) = match request.parse(head) {
        Ok(httparse::Status::Partial) if head.len() < MAX_HEAD => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            plain("431 Request Header Fields Too Large", "the request is too large")
        }
        Err(_) => plain("400 Bad Request", "this port speaks plain HTTP/1"),
        Ok(_) if !matches!(request.method, Some("GET" | "HEAD")) => {
            plain("405 Method Not Allowed", "only GET and HEAD are served")
        }
        Ok(_) => match pages(request.path.and_then(|path| path.split('?').next()).unwrap_or("")) {
            Page::Ok(line) => plain("200 OK", line),
            Page::Metrics(text) => ("200 OK", METRICS, text),
            Page::Unavailable(reason) => plain("503 Service Unavailable", &reason),
            Page::Unknown => plain("404 Not Found", "there are /metrics, /healthz and /readyz"),
        },
    };
    let (len, body) = (body.len(), if request.method == Some("HEAD") { "" } else { &body });
    Some(format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {len}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{body}"
    ))
}
