//! `work --http`: one POST for each job, on a connection of its own.

use super::claim::Claim;
use super::handler::{Failure, Outcome, text_of};
use super::webhook::{self, Signer};
use anyhow::{Context, bail};
use base64::prelude::*;
use http_body_util::BodyExt;
use hyper::header::{self, HeaderMap, HeaderName, HeaderValue};
use hyper::http::response::Parts;
use hyper::{Request, Uri};
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use std::time::{Duration, SystemTime};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_native_tls::{TlsConnector, native_tls};

const TIME_TO_CONNECT: Duration = Duration::from_secs(10);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(30 * 86_400);
const ERROR_START: usize = 16 << 10;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// POST each payload to this URL
    #[arg(long, value_name = "URL")]
    http: Option<String>,
    /// Sign requests as Standard Webhooks does. It is whsec_ and then base64
    #[arg(long, env = "PG_SCHEDULER_WEBHOOK_SECRET", hide_env_values = true)]
    secret: Option<String>,
    /// A further header, such as 'Authorization: Bearer abc'. May be repeated
    #[arg(long, value_name = "NAME: VALUE", conflicts_with_all = ["command", "shell"])]
    header: Vec<String>,
    /// Seconds from sending a request to the end of its reply
    #[arg(long, default_value_t = 30, value_name = "SECONDS", conflicts_with_all = ["command", "shell"],
        value_parser = clap::value_parser!(u64).range(1..))]
    http_timeout: u64,
    /// The most of a reply's body that is read
    #[arg(long, default_value_t = 1 << 20, value_name = "BYTES", conflicts_with_all = ["command", "shell"])]
    max_reply: usize,
    /// Send the whole claim as the body, with the payload and the inputs inside it
    #[arg(long, conflicts_with_all = ["command", "shell"])]
    envelope: bool,
}

trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

pub struct Endpoint {
    host: String,
    port: u16,
    path: String,
    tls: Option<TlsConnector>,
    headers: HeaderMap,
    signer: Signer,
    patience: Duration,
    max_reply: usize,
    sends_envelope: bool,
}

fn fixed_headers(host: &str, login: Option<&str>, given: &[String]) -> anyhow::Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    headers.insert(header::HOST, host.parse()?);
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    headers.insert(
        header::USER_AGENT,
        HeaderValue::from_static(concat!("pg-scheduler/", env!("CARGO_PKG_VERSION"))),
    );
    headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    if let Some(login) = login {
        let login: Vec<_> = percent_decode_str(login).chain((!login.contains(':')).then_some(b':')).collect();
        headers.insert(header::AUTHORIZATION, format!("Basic {}", BASE64_STANDARD.encode(login)).parse()?);
    }
    for line in given {
        let parts = line
            .split_once(':')
            .and_then(|(name, value)| Some((name.parse::<HeaderName>().ok()?, value.trim().parse().ok()?)));
        let (name, value) = parts.context("write --header as 'Name: value', on one line")?;
        headers.insert(name, value);
    }
    Ok(headers)
}

/// `Retry-After` is seconds, or a date by the other side's clock.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok().map(str::trim);
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let wanted = text(header::RETRY_AFTER)?;
    let wait = match !wanted.is_empty() && wanted.bytes().all(|byte| byte.is_ascii_digit()) {
        true => Duration::from_secs(wanted.parse().unwrap_or(u64::MAX)),
        false => date(header::RETRY_AFTER)?
            .duration_since(date(header::DATE).unwrap_or_else(SystemTime::now))
            .ok()?,
    };
    Some(wait.min(LONGEST_RETRY_AFTER))
}

impl Endpoint {
    pub fn new(options: &Options) -> anyhow::Result<Option<Self>> {
        let Some(url) = &options.http else { return Ok(None) };
        let url: Uri = url.parse().context("--http is no URL")?;
        let (Some(scheme @ ("http" | "https")), Some(authority)) = (url.scheme_str(), url.authority()) else {
            bail!("--http needs a URL that starts with http:// or https://");
        };
        let (login, host) = authority
            .as_str()
            .rsplit_once('@')
            .map_or((None, authority.as_str()), |(login, host)| (Some(login), host));
        if authority.host().is_empty() || (host != authority.host() && authority.port().is_none()) {
            bail!("--http has no valid host and port");
        }
        let signer = Signer::new(options.secret.as_deref().unwrap_or_default())?;
        Ok(Some(Self {
            host: authority.host().trim_matches(['[', ']']).into(),
            port: authority.port_u16().unwrap_or(if scheme == "https" { 443 } else { 80 }),
            path: url.query().map_or(url.path().into(), |query| format!("{}?{query}", url.path())),
            tls: (scheme == "https").then(native_tls::TlsConnector::new).transpose()?.map(TlsConnector::from),
            headers: fixed_headers(host, login, &options.header)?,
            signer,
            patience: Duration::from_secs(options.http_timeout),
            max_reply: options.max_reply,
            sends_envelope: options.envelope,
        }))
    }

    pub fn signs(&self) -> bool {
        self.signer.signs()
    }

    async fn connect(&self) -> anyhow::Result<Box<dyn Stream>> {
        let stream = TcpStream::connect((self.host.as_str(), self.port)).await?;
        stream.set_nodelay(true)?;
        Ok(match &self.tls {
            Some(tls) => Box::new(tls.connect(&self.host, stream).await?),
            None => Box::new(stream),
        })
    }

    fn request(&self, claim: &Claim) -> anyhow::Result<Request<String>> {
        let body = if self.sends_envelope { webhook::envelope(claim) } else { claim.payload.clone() };
        let mut request = Request::post(&self.path);
        request.headers_mut().into_iter().for_each(|headers| headers.extend(self.headers.clone()));
        for (name, value) in self.signer.headers(claim, &body) {
            request = request.header(name, value);
        }
        Ok(request.body(body)?)
    }

    /// The reply, of whose body it reads just enough to know that it is past the limit.
    async fn exchange(
        &self,
        stream: Box<dyn Stream>,
        request: Request<String>,
    ) -> anyhow::Result<(Parts, Vec<u8>)> {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        let reply = async {
            let ((head, mut frames), mut body) =
                (sender.send_request(request).await?.into_parts(), Vec::new());
            while body.len() <= self.max_reply
                && let Some(frame) = frames.frame().await
            {
                match frame {
                    Ok(frame) => body.extend(frame.into_data().unwrap_or_default()),
                    Err(cause) if head.status.is_success() => return Err(cause.into()),
                    Err(_) => break,
                }
            }
            Ok((head, body))
        };
        // What goes wrong with the connection also reaches the reply.
        let drive = async {
            let _ = connection.await;
            std::future::pending().await
        };
        tokio::select! {
            reply = reply => reply,
            never = drive => never,
        }
    }

    async fn send(&self, claim: &Claim) -> anyhow::Result<(Parts, Vec<u8>)> {
        let connected = timeout(TIME_TO_CONNECT, self.connect()).await.unwrap_or_else(|_| bail!("timed out"));
        let stream = connected.with_context(|| format!("no connection to {}:{}", self.host, self.port))?;
        let reply = timeout(self.patience, self.exchange(stream, self.request(claim)?)).await;
        reply.unwrap_or_else(|_| bail!("timed out after {:?}", self.patience)).context("no reply")
    }

    pub async fn post(&self, claim: &Claim) -> Outcome {
        let (head, body) = match self.send(claim).await {
            Ok(reply) => reply,
            // The application may be stopped along with the worker.
            Err(cause) => {
                return Outcome::Failed(Failure {
                    error: format!("{cause:#}"),
                    retry_in: None,
                    may_precede_stop: Some(Duration::from_millis(50)),
                });
            }
        };
        let error = |note: &str| {
            format!("HTTP {}{note}\n{}", head.status, text_of(&body[..body.len().min(ERROR_START)]))
        };
        match head.status.as_u16() {
            200..300 => Outcome::Done { output: text_of(&body), is_cut: body.len() > self.max_reply },
            300..400 => Outcome::Hopeless(error(", and redirects are not followed")),
            408 | 429 | 500.. => Outcome::Failed(Failure {
                error: error(""),
                retry_in: retry_after(&head.headers),
                may_precede_stop: None,
            }),
            _ => Outcome::Hopeless(error("")),
        }
    }
}
