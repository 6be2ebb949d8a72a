//! PostgreSQL as customers run it.

use crate::harness::*;

async fn limit(client: &Client, owner: impl ToString) -> Value {
    let token = token(json!({ "sub": owner.to_string() }));
    client.with_token("GET /sessions/count", &token).await.is(200).body["limit"].clone()
}

#[tokio::test]
async fn a_locked_table_costs_the_database_no_more_than_the_pool() {
    let postgres = Postgres::start().await;
    postgres.query("CREATE TABLE customers AS SELECT 9 AS screens").await;
    let deployment =
        deploy_one_near(&format!("plans = {{ postgres_url = '{}', query = 'TABLE customers' }}", postgres.url)).await;
    let east = deployment.client(EAST);
    let (locker, connection) = tokio_postgres::connect(&postgres.url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    locker.batch_execute("BEGIN; LOCK customers").await.unwrap();

    let ours = "SELECT count(*) FROM pg_stat_activity WHERE usename = 'homeward' AND backend_type = 'client backend'";
    for round in 0..6 {
        let limits = each(0..15, 15, async |n| limit(&east, format!("{round} {n}")).await).await;
        assert_eq!(limits, [1; 15]);
        let others = postgres.query(ours).await[0].parse::<u32>().unwrap() - 2;
        assert!(others <= 8, "{others} connections");
    }
    until("no statement waits", async || {
        postgres.query(&format!("{ours} AND wait_event_type = 'Lock'")).await == ["0"]
    })
    .await;
    locker.batch_execute("COMMIT").await.unwrap();
    until("plans count again", async || limit(&east, "ada").await == 9).await;
}

#[tokio::test]
async fn a_plan_may_have_any_fitting_type_and_check_names_the_others() {
    let postgres = Postgres::start().await;
    postgres.query("CREATE TYPE tier AS ENUM ('premium', 'gold'); CREATE DOMAIN screens AS int").await;
    let mut deployment = deploy_one_near("").await;
    deployment.configure(&format!("plans.postgres_url = '{}'", postgres.url));
    let values = [
        ("'premium'::tier", 4),
        ("'Premium'::char(10)", 4),
        ("3::numeric(5,2)", 3),
        ("20000::numeric", 20_000),
        ("123456.7", 123_456),
        ("5::float8", 5),
        ("6::screens", 6),
        ("NULL::numeric", 1),
        ("-1", 1),
    ];
    for (owner, (value, expected)) in values.into_iter().enumerate() {
        let node = deployment.add_node(EAST, &[("HOMEWARD__PLANS__QUERY", &format!("SELECT {value};"))]).await;
        assert_eq!(limit(&node, owner).await, expected, "{value}");
    }
    for (query, passes, said) in [
        ("SELECT true WHERE false", false, "gives bool"),
        ("SELECT NULL::tier", true, "[\"gold\"]"),
        ("SELECT $1::int", true, "no number"),
        ("SELECT 1 WHERE $1::uuid IS NULL", true, "no UUID"),
        ("SELECT 1 WHERE 'ada' = '$1'", false, "in quotes"),
        ("SELECT 1", true, "no $1"),
    ] {
        deployment.configure(&format!("plans.query = {query:?}"));
        let (passed, printed) = deployment.run("check").await;
        assert!(passed == passes && printed.contains(said), "{query}: {printed}");
    }
}

#[tokio::test]
async fn sslmode_is_read_as_libpq_reads_it() {
    let certificates = Certificates::make_for(fresh_address(), "DNS:db.internal");
    let (postgres, other) =
        (Postgres::start_with(certificates.address, Some(&certificates)).await, Certificates::make());
    let (mut deployment, ours, theirs) = (deploy_one_near("").await, &certificates.authority, &other.authority);
    let by_name =
        format!("user=homeward dbname=postgres host=db.internal hostaddr={} port=7000", certificates.address.ip());
    let url = |query: &str| format!("{}?{query}", postgres.url);
    for (url, cause) in [
        (format!("{by_name} sslmode=verify-full sslrootcert='{ours}'"), None),
        (url(&format!("sslmode=verify-ca&sslrootcert={ours}")), None),
        (url(&format!("sslmode=require&sslrootcert={ours}")), None),
        (by_name.replace("host=db.internal", ""), None),
        (url("sslmode=prefer"), None),
        (url("sslmode=no-verify"), None),
        (url(&format!("sslmode=verify-full&sslrootcert={ours}")), Some("sslmode=verify-ca")),
        (url(&format!("sslmode=verify-ca&sslrootcert={theirs}")), Some("certificate")),
        (url("sslmode=require"), Some("sslrootcert or tls.ca_file")),
        (url("sslmode=yes"), Some("sslmode=yes is not")),
    ] {
        deployment.configure(&format!("plans = {{ postgres_url = {url:?}, query = 'SELECT 1' }}"));
        let (passed, printed) = deployment.run("check").await;
        assert!(passed == cause.is_none() && printed.contains(cause.unwrap_or_default()), "{url}: {printed}");
    }
    deployment.configure(&format!("tls.ca_file = '{ours}'"));
    let (passed, printed) = deployment.run(&format!("migrate --postgres-url {}", url("sslmode=verify-ca"))).await;
    assert!(passed, "{printed}");
}

#[tokio::test]
async fn the_history_takes_all_but_an_event_that_it_cannot_store_and_check_tries_its_rights() {
    let postgres = Postgres::start().await;
    let settings = format!(
        "events = {{ history.postgres_url = '{}', give_up_after = '0s' }}\nregistry.partitions = 1",
        postgres.url
    );
    let mut deployment = deploy_one_near(&settings).await;
    let east = deployment.client(EAST);
    each(0..20, 1, async |n| east.start(&account(n), "tv").await.is(201)).await;
    postgres.query("CREATE ROLE reader LOGIN").await;
    deployment.process(EAST).signal(Signal::STOP);
    assert!(deployment.run("migrate").await.0);
    postgres
        .query("ALTER TABLE homeward_events ADD CHECK (owner <> '7'); GRANT SELECT ON homeward_events TO reader")
        .await;
    deployment.process(EAST).signal(Signal::CONT);
    until("the others are recorded", async || postgres.query("SELECT count(*) FROM homeward_events").await == ["19"])
        .await;
    assert_eq!(east.metric("events_set_aside_total", "history").await, 1.0);

    deployment.configure(&format!("events.history.postgres_url = '{}'", postgres.url.replace("homeward@", "reader@")));
    let (passed, printed) = deployment.run("check").await;
    assert!(!passed && printed.contains("permission denied"), "{printed}");
}

#[tokio::test]
async fn a_database_of_the_last_release_works_and_is_migrated() {
    let postgres = Postgres::start().await;
    let released = ["0001_plans", "0002_history"]
        .map(|name| std::fs::read_to_string(in_repository(&format!("migrations/{name}.sql"))).unwrap());
    postgres.query(&released.concat()).await;
    postgres.query("CREATE TABLE homeward_migrations AS SELECT 2 AS version, 'history' AS name").await;
    let deployment = deploy_one_near(&format!("events.history.postgres_url = '{}'", postgres.url)).await;
    deployment.client(EAST).start(&account("ada"), "tv").await.is(201);
    deployment.client(EAST).loaded().await;
    let (passed, printed) = deployment.run("check").await;
    assert!(passed && printed.contains("adds an index"), "{printed}");
    assert_eq!(deployment.run("migrate").await.1.trim(), "Applied: history by user, history by pool");
    assert_eq!(postgres.query("SELECT owner FROM homeward_events").await, ["ada"]);
}
