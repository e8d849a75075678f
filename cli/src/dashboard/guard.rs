//! Who may ask. A page on another site can make a browser send requests here, with its credentials,
//! and can point its own host name at this address.

use super::api::refusal;
use super::{Shared, State};
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header, uri::Authority};
use axum::middleware::Next;
use axum::response::Response;
use base64::prelude::*;
use std::net::IpAddr;
use subtle::ConstantTimeEq;

const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

fn is_our_host(shared: &Shared, host: &str) -> bool {
    let Some(authority) = host.parse::<Authority>().ok().filter(|_| !host.contains('@')) else {
        return false;
    };
    let (name, bound) = (authority.host(), shared.address.ip());
    let listed = shared
        .options
        .allow_host
        .iter()
        .map(String::as_str)
        .chain(shared.options.listen.rsplit_once(':').map(|(name, _)| name));
    listed.chain(["localhost"]).any(|allowed| allowed.eq_ignore_ascii_case(name))
        || name
            .trim_matches(['[', ']'])
            .parse()
            .is_ok_and(|ip: IpAddr| ip.is_loopback() || ip == bound || bound.is_unspecified())
}

fn is_same_origin(request: &Request, host: &str) -> bool {
    let origin =
        text(request.headers(), "origin").map(|origin| origin.split_once("://").map_or("", |(_, host)| host));
    // A link from elsewhere may open the page itself, which holds no data.
    let is_link = request.method() == Method::GET && request.uri().path() == "/";
    origin.is_none_or(|origin| origin.eq_ignore_ascii_case(host))
        && (is_link
            || matches!(text(request.headers(), "sec-fetch-site"), None | Some("same-origin" | "none")))
}

fn offered_secret(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) = text(headers, "authorization")?.split_once(' ')?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Some(value.into());
    }
    let decoded = BASE64_STANDARD.decode(value).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    decoded.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from)
}

fn objection(shared: &Shared, request: &Request) -> Option<Response> {
    let host = text(request.headers(), "host").unwrap_or_default();
    let is_open = shared.options.secrets().next().is_none() || request.uri().path() == "/healthz";
    let knows_secret =
        |offered: Vec<u8>| shared.options.secrets().any(|secret| secret.as_bytes().ct_eq(&offered).into());
    if !is_our_host(shared, host) {
        Some(refusal(
            StatusCode::FORBIDDEN,
            "this host name is not allowed: start the dashboard with --allow-host",
        ))
    } else if !is_same_origin(request, host) {
        Some(refusal(StatusCode::FORBIDDEN, "requests from another origin are not allowed"))
    } else if !is_open && !offered_secret(request.headers()).is_some_and(knows_secret) {
        let mut response = refusal(StatusCode::UNAUTHORIZED, "a password or a token is needed");
        response.headers_mut().insert(
            header::WWW_AUTHENTICATE,
            HeaderValue::from_static("Basic realm=\"pg_scheduler\", charset=\"UTF-8\""),
        );
        Some(response)
    } else {
        (shared.options.read_only && !request.method().is_safe())
            .then(|| refusal(StatusCode::FORBIDDEN, "this dashboard is read-only"))
    }
}

pub async fn guard(shared: State, request: Request, next: Next) -> Response {
    let mut response = match objection(&shared, &request) {
        Some(response) => response,
        None => next.run(request).await,
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
