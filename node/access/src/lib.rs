//! Authentication and authorization. Every protocol logs in through the [`Authenticator`], and every request
//! asks [`Account::require`].

mod throttle;
pub mod tls;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use throttle::Throttle;
use windrow_catalog::scram::{self, Verifier};
use windrow_catalog::{Object, ObjectId, Role, User};
use windrow_cluster::Catalog;
use windrow_codec::frame::Secret;
use windrow_codec::text::quoted;
use windrow_codec::{Error, Result, SqlState};
use windrow_formats::postgres::USER;

/// How long a connection gets to log in.
pub const LOGIN_TIME_MAX: Duration = Duration::from_secs(10);
pub const PASSWORD_BYTES_MAX: usize = 1024;
/// How long a log-in waits for the catalog to be current, before it uses this node's copy of the users.
const CATALOG_WAIT_MAX: Duration = Duration::from_secs(2);

/// A user who has logged in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Account {
    pub name: String,
    /// The user's id in the catalog. `None` for the default user, who is not in the catalog and is an admin.
    id: Option<ObjectId>,
}

impl Default for Account {
    fn default() -> Self {
        Self { name: USER.into(), id: None }
    }
}

impl Account {
    /// Fails unless the user has at least the role `needed`. Reads the current catalog, so a change of role
    /// reaches connections that are already open.
    pub fn require(&self, needed: Role, catalog: &Catalog) -> Result<()> {
        let Some(id) = self.id else { return Ok(()) };
        let name = || quoted(&self.name);
        match catalog.tables().objects.get(&id) {
            Some(Object::User(user)) if user.role >= needed => Ok(()),
            Some(Object::User(user)) => Err(SqlState::NOT_ALLOWED.error(format_args!(
                "permission denied: that needs the role {}, and user {} has {}",
                needed.name(),
                name(),
                user.role.name()
            ))),
            _ => Err(SqlState::NOT_LOGGED_IN.error(format_args!("user {} has been removed", name()))),
        }
    }
}

/// The error for a client that gave no password. `how` tells it what to do.
pub fn not_logged_in(how: &str) -> Error {
    SqlState::NOT_LOGGED_IN.error(format_args!("this node needs a password; {how}"))
}

pub struct Authenticator {
    /// The SCRAM verifier of the default user's password.
    verifier: Option<Verifier>,
    /// The key that other nodes must prove they hold. It defaults to the password, so that posing as a node is no
    /// way round the password.
    pub cluster_key: Option<Secret>,
    throttle: Throttle,
    /// Derives a fake but stable salt for an unknown user, so that the salt does not reveal which users exist.
    decoy_key: [u8; 32],
}

/// A log-in under way.
pub struct Attempt<'a> {
    /// What to check the password against. For an unknown user it is a decoy.
    pub verifier: Verifier,
    authenticator: &'a Authenticator,
    who: (IpAddr, String),
    /// `None` if there is no such user.
    account: Option<Account>,
}

impl Authenticator {
    pub fn new(password: Option<&Secret>, cluster_key: Option<&Secret>) -> Arc<Self> {
        let verifier = password.map(|it| Verifier::new(&it.0));
        let cluster_key = cluster_key.or(password).cloned();
        Arc::new(Self { verifier, cluster_key, throttle: Throttle::default(), decoy_key: scram::random() })
    }

    pub fn has_password(&self) -> bool {
        self.verifier.is_some()
    }

    /// Whether clients need no log-in. Never true of a node that has users, even if started without its password.
    pub fn is_open(&self, catalog: &Catalog) -> bool {
        !self.has_password() && catalog.tables().users().next().is_none()
    }

    pub fn failures(&self) -> u64 {
        self.throttle.failures()
    }

    /// Begins a log-in. The caller checks the password against the verifier, then calls [`Attempt::conclude`].
    pub async fn attempt(&self, catalog: &Catalog, address: IpAddr, name: &str) -> Attempt<'_> {
        let who = (address, name[..name.floor_char_boundary(256)].to_owned());
        let known = if name == USER {
            self.verifier.clone().map(|verifier| (verifier, Account::default()))
        } else {
            drop(tokio::time::timeout(CATALOG_WAIT_MAX, catalog.timestamp()).await);
            let account =
                |(id, user): (ObjectId, &User)| (user.verifier.clone(), Account { name: name.into(), id: Some(id) });
            catalog.tables().users().find(|(_, user)| user.name == name).map(account)
        };
        let (verifier, account) = known.unzip();
        let verifier = verifier.unwrap_or_else(|| Verifier::decoy(&self.decoy_key, name));
        Attempt { verifier, authenticator: self, who, account }
    }

    pub async fn log_in(&self, catalog: &Catalog, address: IpAddr, name: &str, password: &str) -> Result<Account> {
        let attempt = self.attempt(catalog, address, name).await;
        let is_right = windrow_common::blocking::in_place(|| attempt.verifier.accepts(password));
        attempt.conclude(is_right).await
    }

    /// Logs in by HTTP Basic authentication, from the `authorization` header of a gRPC or HTTP request.
    pub async fn log_in_basic(&self, catalog: &Catalog, address: IpAddr, header: Option<&[u8]>) -> Result<Account> {
        if self.is_open(catalog) {
            return Ok(Account::default());
        }
        let encoded = header.and_then(|it| it.split_at_checked(6)).filter(|it| it.0.eq_ignore_ascii_case(b"basic "));
        let text = encoded.and_then(|(_, encoded)| String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok());
        let missing = || not_logged_in("give a user and theirs (the commands take WINDROW_PASSWORD)");
        let (name, password) = text.as_deref().and_then(|text| text.split_once(':')).ok_or_else(missing)?;
        self.log_in(catalog, address, name, password).await
    }

    /// Whether to admit a peer, given whether it proved the cluster key. Failures are throttled as for passwords.
    pub async fn judge_peer(&self, address: IpAddr, is_right: bool) -> bool {
        let who = (address, String::new());
        let is_admitted = self.throttle.take_turn(&who).await.is_ok() && is_right;
        if !is_admitted {
            self.throttle.fail(who, "a node with another cluster key").await;
        }
        is_admitted
    }
}

impl Attempt<'_> {
    /// Ends the log-in, given whether the password was right. The answer is delayed after recent failures.
    pub async fn conclude(self, is_right: bool) -> Result<Account> {
        // The turn is taken this late, or a guesser could collect many turns before any failure is recorded.
        self.authenticator.throttle.take_turn(&self.who).await?;
        let name = quoted(&self.who.1);
        match self.account {
            Some(account) if is_right => return Ok(account),
            Some(_) => self.authenticator.throttle.fail(self.who, &format!("a wrong password for user {name}")).await,
            // The name is not logged: it may be a password typed in the wrong place.
            None => self.authenticator.throttle.fail(self.who, "an unknown user").await,
        }
        Err(SqlState::WRONG_PASSWORD.error(format_args!("password authentication failed for user {name}")))
    }
}
