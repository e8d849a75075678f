//! The body and the headers that carry a job, signed as Standard Webhooks describes.

use super::claim::Claim;
use anyhow::Context;
use base64::prelude::*;
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::json;
use sha2::Sha256;
use std::time::SystemTime;

/// Three of these and the rest stay under the 8 kB of headers that common servers take.
const LONGEST_HEADER: usize = 2_000;
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%').add(b' ');

pub struct Signer(Vec<Hmac<Sha256>>);

impl Signer {
    /// Several secrets, with spaces between them, each give a signature.
    pub fn new(secrets: &str) -> anyhow::Result<Self> {
        let key = |secret: &str| {
            let text = secret.strip_prefix("whsec_").unwrap_or(secret).trim_end_matches('=');
            let key = BASE64_STANDARD_NO_PAD.decode(text).ok().filter(|key| !key.is_empty());
            key.and_then(|key| Hmac::new_from_slice(&key).ok())
                .context("a secret is whsec_ and then base64, as from: echo whsec_$(openssl rand -base64 32)")
        };
        secrets.split_whitespace().map(key).collect::<anyhow::Result<_>>().map(Self)
    }

    pub fn signs(&self) -> bool {
        !self.0.is_empty()
    }

    fn signatures(&self, id: &str, timestamp: &str, body: &str) -> String {
        let sign = |key: &Hmac<Sha256>| {
            let code = key.clone().chain_update(format!("{id}.{timestamp}.")).chain_update(body).finalize();
            format!("v1,{}", BASE64_STANDARD.encode(code.into_bytes()))
        };
        self.0.iter().map(sign).collect::<Vec<_>>().join(" ")
    }

    pub fn headers(&self, claim: &Claim, body: &str) -> Vec<(String, String)> {
        let id = claim.id.to_string();
        let timestamp = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().to_string();
        let mut headers = Vec::from_iter(
            self.signs().then(|| ("webhook-signature".into(), self.signatures(&id, &timestamp, body))),
        );
        headers.extend(
            [("webhook-id", id.clone()), ("idempotency-key", id), ("webhook-timestamp", timestamp)]
                .map(|(name, value)| (name.into(), value)),
        );
        let mut omitted = Vec::new();
        let facts = claim.facts.iter().map(|(name, text)| {
            (name, text.as_ref().map(|text| utf8_percent_encode(text, ESCAPED).to_string()))
        });
        for (name, value) in
            facts.chain(claim.documents.iter().map(|(name, json)| (name, json.as_deref().map(ascii_json))))
        {
            match value {
                Some(value) if value.len() > LONGEST_HEADER => omitted.push(*name),
                _ => headers
                    .extend(value.map(|value| (format!("pg-scheduler-{}", name.replace('_', "-")), value))),
            }
        }
        headers.extend((!omitted.is_empty()).then(|| ("pg-scheduler-omitted".into(), omitted.join(", "))));
        headers
    }
}

/// The same JSON, or enough of it to be too long. The server writes other letters only inside strings.
fn ascii_json(json: &str) -> String {
    let escaped =
        |unit: u16| if unit < 0x7f { char::from(unit as u8).into() } else { format!("\\u{unit:04x}") };
    json.encode_utf16().take(LONGEST_HEADER + 1).map(escaped).collect()
}

/// The whole claim as one JSON object, without the token.
pub fn envelope(claim: &Claim) -> String {
    let facts = claim.facts.iter().map(|(name, text)| match text {
        Some(number) if name.contains("attempt") => (name, number.clone()),
        _ => (name, json!(text).to_string()),
    });
    let documents = claim.documents.iter().map(|(name, json)| (name, json.clone().unwrap_or("null".into())));
    let members: String = facts.chain(documents).map(|(name, json)| format!(",\"{name}\":{json}")).collect();
    format!("{{\"id\":{},\"payload\":{}{members}}}", claim.id, claim.payload)
}
