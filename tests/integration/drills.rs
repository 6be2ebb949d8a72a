//! What drills leave behind, and what they are held to.

use crate::harness::*;

#[tokio::test]
#[ignore = "slow: `./run test all` runs it"]
async fn a_missed_recovery_time_fails_a_drill_and_every_region_lists_the_reports() {
    let deployment = deploy("").await;
    let [east, _, europe] = deployment.three();
    assert_eq!(europe.look("/admin/drills").await, json!({ "drills": [] }));
    let (passed, printed) = deployment.run("drill us-west --sessions 1 --hold 0s --max-recovery 1ms").await;
    assert!(!passed && printed.contains("recovery took too long"), "{printed}");
    let (passed, printed) = deployment.run("drill eu-west --sessions 1 --hold 0s --max-recovery 1m").await;
    assert!(passed, "{printed}");

    let drills = europe.look("/admin/drills").await["drills"].take();
    let verdict = |place: usize| ["region", "passed", "restored"].map(|name| drills[place]["report"][name].to_string());
    assert_eq!([verdict(0), verdict(1)], [["\"eu-west\"", "true", "true"], ["\"us-west\"", "false", "true"]]);
    assert!(drills[0]["timeline"].as_array().unwrap().len() >= 4);

    // A report that is handed in twice is kept once, and the oldest give way.
    let hand_in = async |id: Value, by: &str| {
        let body = json!({ "id": id, "by": by, "report": drills[0]["report"], "timeline": [] });
        east.admin("POST /admin/drills", body).await
    };
    hand_in(drills[0]["id"].clone(), "again").await.is(204);
    assert_eq!(east.look("/admin/drills").await["drills"], drills);
    let id = |n: u32| json!(format!("{n:026}"));
    hand_in(id(0), &"x".repeat(7_000)).await.fails(413, "too_large");
    each(0..49, 2, async |n| hand_in(id(n), "ann").await.is(204)).await;
    let kept = east.look("/admin/drills").await["drills"].take();
    assert_eq!((kept.as_array().unwrap().len(), &kept[49]), (50, &drills[0]));
}

#[tokio::test]
async fn routing_that_differs_from_what_is_expected_is_named_with_its_author() {
    let deployment = deploy_near("").await;
    assert!(deployment.run("region expect --drained=").await.0);
    assert!(deployment.run("region drain us-west --by ann").await.0);
    until("all agree", async || deployment.run("region expect --drained us-west").await.0).await;
    let (passed, printed) = deployment.run("region expect --drained eu-west,mars").await;
    let lines =
        ["us-west is drained, not active", "by \"ann\"", "eu-west is active, not drained", "no region \"mars\""];
    assert!(!passed && lines.iter().all(|line| printed.contains(line)), "{printed}");
}

#[tokio::test]
async fn a_drill_fails_when_somebody_changes_the_routing_under_it() {
    let deployment = deploy_near("").await;
    let mut drill = deployment.command("drill eu-west --sessions 1 --hold 5s");
    drill.logs("starts work").await;
    let (_, printed) = deployment.run("region drain eu-west --wait").await;
    assert!(printed.contains("drained already") && printed.contains("\"drill\""), "{printed}");
    assert!(deployment.run("region restore eu-west --wait").await.0);
    assert!(!drill.exit().await.success() && drill.log().contains("changed by other means"), "{}", drill.log());
}
