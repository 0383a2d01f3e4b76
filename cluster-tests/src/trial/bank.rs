//! Transfers between accounts keep their total in every snapshot.

use anyhow::{Result, ensure};
use async_trait::async_trait;

use super::{Client, Failure, Workload};

const ACCOUNTS: u8 = 6;

pub struct Bank;

/// Reads them one by one, in a transaction that it leaves open. `None` for one that is missing.
async fn balances(client: &mut Client, ids: impl Iterator<Item = u8>) -> Result<Option<Vec<i64>>, Failure> {
    client.step("BEGIN").await?;
    let mut balances = Vec::new();
    for id in ids {
        let rows = client.step(format!("SELECT balance FROM accounts WHERE id = {id}")).await?;
        balances.push(rows.first().and_then(|row| row[0].parse().ok()));
    }
    Ok(balances.into_iter().collect())
}

/// An error inside is a broken promise.
async fn operate(client: &mut Client) -> Result<Result<()>, Failure> {
    let (from, amount) = (client.random.u8(..ACCOUNTS), client.random.i64(1..100));
    let to = (from + client.random.u8(1..ACCOUNTS)) % ACCOUNTS;
    let broken = |seen| Ok(Err(anyhow::anyhow!("a snapshot of the accounts does not add up: {seen}")));
    match client.random.u8(..16) {
        0 => {
            let change = format!("balance + CASE id WHEN {to} THEN {amount} ELSE -{amount} END");
            client.sql(format!("UPDATE accounts SET balance = {change} WHERE id IN ({from}, {to})")).await?
        }
        1 | 2 => match client.sql("SELECT sum(balance), count(*) FROM accounts").await? {
            total if total == [["0".into(), ACCOUNTS.to_string()]] => total,
            total => return broken(format!("{total:?}")),
        },
        3..7 => match balances(client, 0..ACCOUNTS).await? {
            Some(all) if all.iter().sum::<i64>() == 0 => client.sql("COMMIT").await?,
            all => return broken(format!("{all:?}")),
        },
        // The new balances are worked out here, so that a lost update shows.
        _ => {
            let Some(before) = balances(client, [from, to].into_iter()).await? else {
                return broken("one is missing".into());
            };
            for (id, balance) in [(from, before[0] - amount), (to, before[1] + amount)] {
                client.step(format!("UPDATE accounts SET balance = {balance} WHERE id = {id}")).await?;
            }
            client.sql("COMMIT").await?
        }
    };
    Ok(Ok(()))
}

#[async_trait]
impl Workload for Bank {
    fn name(&self) -> &'static str {
        "bank"
    }

    fn tables(&self) -> &'static [(&'static str, &'static str)] {
        &[("accounts", "id INT PRIMARY KEY, balance BIGINT")]
    }

    async fn fill(&self, client: &mut Client) -> Result<()> {
        let rows: Vec<_> = (0..ACCOUNTS).map(|id| format!("({id}, 0)")).collect();
        Ok(client.sql(format!("INSERT INTO accounts VALUES {}", rows.join(", "))).await.map(drop)?)
    }

    async fn step(&self, client: &mut Client) -> Result<u32> {
        operate(client).await.unwrap_or(Ok(())).map(|()| 2)
    }

    async fn check(&self, client: &mut Client) -> Result<()> {
        // It would wait in vain for a key that is still reserved.
        client.sql("UPDATE accounts SET balance = -balance").await?;
        let total = client.sql("SELECT sum(balance), count(*) FROM accounts").await?;
        ensure!(total == [["0".into(), ACCOUNTS.to_string()]], "the accounts do not add up: {total:?}");
        Ok(())
    }
}
