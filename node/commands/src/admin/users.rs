//! `windrow admin user`

use std::io::{BufRead, IsTerminal};

use anyhow::{Result, ensure};
use serde_json::json;
use windrow_proto::admin;

use super::answer;
use super::report::{Report, tabulate};
use crate::render::escape_for_terminal;

/// A role, as the command line takes it.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Role {
    /// Queries, and the view inside
    Read,
    /// Also changes to rows and to the schema
    Write,
    /// Also users, backups and the cluster
    Admin,
}

impl Role {
    fn name(self) -> &'static str {
        let role = match self {
            Self::Read => windrow_catalog::Role::Read,
            Self::Write => windrow_catalog::Role::Write,
            Self::Admin => windrow_catalog::Role::Admin,
        };
        role.name()
    }
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the users and their roles
    List,
    /// Add a user. The password is asked for, or is the first line of standard input
    Add {
        name: String,
        #[arg(long, value_enum, default_value = "read")]
        role: Role,
    },
    /// Give a user a new password, in the same way
    Password { name: String },
    /// Give a user another role
    Role {
        name: String,
        #[arg(value_enum)]
        role: Role,
    },
    /// Remove a user; their open connections can do no more
    Remove { name: String },
}

fn line() -> Result<String> {
    Ok(std::io::stdin().lock().lines().next().transpose()?.unwrap_or_default())
}

/// Turns the terminal's echo off until it is dropped. Holds the settings to restore.
struct Hidden(libc::termios);

impl Hidden {
    fn new() -> Result<Self> {
        // SAFETY: all zeros are a valid `termios`. The calls get pointers to live ones, and keep none.
        unsafe {
            let mut before = std::mem::zeroed();
            ensure!(libc::tcgetattr(libc::STDIN_FILENO, &mut before) == 0, "cannot read from the terminal");
            // Signals are off too, or Ctrl-C would end the program with echo still off.
            let hidden =
                libc::termios { c_lflag: before.c_lflag & !(libc::ECHO | libc::ISIG) | libc::ECHONL, ..before };
            ensure!(libc::tcsetattr(libc::STDIN_FILENO, libc::TCSAFLUSH, &hidden) == 0, "cannot hide what is typed");
            Ok(Self(before))
        }
    }
}

impl Drop for Hidden {
    fn drop(&mut self) {
        // SAFETY: the call gets a pointer to a live `termios`, and does not keep it.
        unsafe { libc::tcsetattr(libc::STDIN_FILENO, libc::TCSANOW, &self.0) };
    }
}

fn new_password() -> Result<String> {
    let password = if std::io::stdin().is_terminal() {
        let ask = |question| {
            let _hidden = Hidden::new()?;
            eprint!("{question}: ");
            line().and_then(|typed| {
                Some(typed).filter(|it| !it.contains('\x03')).ok_or_else(|| anyhow::anyhow!("interrupted"))
            })
        };
        let password = ask("New password")?;
        ensure!(password == ask("Again")?, "the two differ");
        password
    } else {
        line()?
    };
    ensure!(!password.is_empty(), "the password is empty; type it, or give it on standard input");
    Ok(password)
}

pub async fn run(client: &mut admin::Client, command: Command) -> Result<Report> {
    let (done, name, role, password) = match command {
        Command::List => {
            let users = answer(client.list_users(admin::ListUsersRequest {}).await)?.users;
            let text = tabulate(
                &[("user", false), ("role", false)],
                users.iter().map(|it| vec![it.name.clone(), it.role.clone()]),
            )?;
            return Ok(Report {
                json: users.iter().map(|it| json!({ "name": it.name, "role": it.role })).collect(),
                text,
            });
        }
        Command::Remove { name } => {
            answer(client.remove_user(admin::RemoveUserRequest { name: name.clone() }).await)?;
            return Ok(Report::line(&format!("Removed user {}", escape_for_terminal(&name)), json!({ "user": name })));
        }
        Command::Add { name, role } => ("Added", name, role.name(), new_password()?),
        Command::Password { name } => ("Changed", name, "", new_password()?),
        Command::Role { name, role } => ("Changed", name, role.name(), String::new()),
    };
    let request = admin::PutUserRequest { name: name.clone(), role: role.into(), password, is_new: done == "Added" };
    answer(client.put_user(request).await)?;
    Ok(Report::line(&format!("{done} user {}", escape_for_terminal(&name)), json!({ "user": name })))
}
