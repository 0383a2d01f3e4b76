//! SCRAM-SHA-256 (RFC 5802 and 7677). Its verifier is the only form in which a password is kept.

use std::num::NonZeroU32;

use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
use ring::{digest, hmac, pbkdf2};
use serde::{Deserialize, Serialize};

/// PBKDF2 iterations, as in PostgreSQL. gRPC and HTTP pay for them with each request.
const ITERATIONS: NonZeroU32 = NonZeroU32::new(4096).expect("it is not zero");

/// What is stored in place of a password. The strings are Base64. Field names are part of the stored format.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Verifier {
    salt: String,
    iterations: NonZeroU32,
    stored_key: String,
    server_key: String,
}

impl std::fmt::Debug for Verifier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("<secret>")
    }
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    ring::rand::SecureRandom::fill(&ring::rand::SystemRandom::new(), &mut bytes).expect("the system has randomness");
    bytes
}

fn sign(key: &[u8], message: &[u8]) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), message)
}

fn decoded(text: &str) -> Vec<u8> {
    BASE64.decode(text).unwrap_or_default()
}

impl Verifier {
    pub fn new(password: &str) -> Self {
        Self::derive(password, &random::<16>(), ITERATIONS)
    }

    /// A stand-in verifier for a user who does not exist. No password matches it.
    pub fn decoy(key: &[u8], name: &str) -> Self {
        let salt = BASE64.encode(&sign(key, name.as_bytes()).as_ref()[..16]);
        Self { salt, iterations: ITERATIONS, stored_key: String::new(), server_key: String::new() }
    }

    fn derive(password: &str, salt: &[u8], iterations: NonZeroU32) -> Self {
        let password = stringprep::saslprep(password).unwrap_or(password.into());
        let mut salted = [0; 32];
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, iterations, salt, password.as_bytes(), &mut salted);
        let stored_key = BASE64.encode(digest::digest(&digest::SHA256, sign(&salted, b"Client Key").as_ref()));
        Self {
            salt: BASE64.encode(salt),
            iterations,
            stored_key,
            server_key: BASE64.encode(sign(&salted, b"Server Key")),
        }
    }

    /// Compares hashes, so that the time taken does not reveal where the two keys differ.
    fn has_stored_key(&self, key: &str) -> bool {
        blake3::hash(key.as_bytes()) == blake3::hash(self.stored_key.as_bytes())
    }

    pub fn accepts(&self, password: &str) -> bool {
        self.has_stored_key(&Self::derive(password, &decoded(&self.salt), self.iterations).stored_key)
    }
}

/// The server's half of one exchange. There is no channel binding.
pub struct Exchange {
    /// What the client's last message must begin with.
    expected: String,
    transcript: String,
    pub challenge: String,
}

impl Exchange {
    /// Starts an exchange from the client's `first` message; `None` if that is malformed.
    pub fn begin(first: &str, verifier: &Verifier, own_nonce: &[u8]) -> Option<Self> {
        let (header, bare) = first.split_at_checked(3).filter(|(header, _)| ["n,,", "y,,"].contains(header))?;
        let nonce =
            bare.strip_prefix("n=")?.split(',').nth(1)?.strip_prefix("r=")?.to_owned() + &BASE64.encode(own_nonce);
        let challenge = format!("r={nonce},s={},i={}", verifier.salt, verifier.iterations);
        let expected = format!("c={},r={nonce},", BASE64.encode(header));
        Some(Self { expected, transcript: format!("{bare},{challenge}"), challenge })
    }

    /// The server's last message; `None` unless the client's `last` message proves the password.
    pub fn finish(&self, last: &str, verifier: &Verifier) -> Option<String> {
        if !last.starts_with(&self.expected) {
            return None;
        }
        let (without_proof, proof) = last.rsplit_once(",p=")?;
        let transcript = format!("{},{without_proof}", self.transcript);
        let signature = sign(&decoded(&verifier.stored_key), transcript.as_bytes());
        let client_key: Vec<_> = decoded(proof).iter().zip(signature.as_ref()).map(|(a, b)| a ^ b).collect();
        let is_right = verifier.has_stored_key(&BASE64.encode(digest::digest(&digest::SHA256, &client_key)));
        is_right.then(|| format!("v={}", BASE64.encode(sign(&decoded(&verifier.server_key), transcript.as_bytes()))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_password_fits_and_each_verifier_has_its_own_salt() {
        let verifier = Verifier::new("pass\u{AD}word");
        assert!(verifier.accepts("password") && !verifier.accepts("Password") && !verifier.accepts(""));
        assert_ne!(verifier.stored_key, Verifier::new("password").stored_key);
        assert!(!Verifier::decoy(b"key", "nobody").accepts(""));
        for first in ["", "p=tls-unique,,n=,r=a", "n,,n=", "n,,m=x,n=,r=a"] {
            assert!(Exchange::begin(first, &verifier, b"own").is_none(), "{first}");
        }
        let exchange = Exchange::begin("n,,n=,r=a", &verifier, b"own").unwrap();
        assert_eq!(exchange.finish("c=biws,r=ab3du,p=", &verifier), None);
    }
}
