variables {
  dns_name = "sessions.example.com"
}

run "two_regions_cannot_claim_one_place_under_different_spellings" {
  command = plan

  variables {
    regions = {
      a = { peer_url = "http://a", geo = ["JP"] }
      b = { peer_url = "http://b", geo = ["country:JP"] }
    }
  }

  expect_failures = [output.locations]
}

run "a_region_is_not_its_own_standby" {
  command = plan

  variables {
    regions = { a = { peer_url = "http://a", standby = "a" } }
  }

  expect_failures = [var.regions]
}

run "a_standby_must_exist" {
  command = plan

  variables {
    regions = { a = { peer_url = "http://a", standby = "b" } }
  }

  expect_failures = [var.regions]
}

run "a_place_is_a_code" {
  command = plan

  variables {
    regions = { a = { peer_url = "http://a", geo = ["Europe"] } }
  }

  expect_failures = [var.regions]
}

run "a_peer_url_has_a_scheme" {
  command = plan

  variables {
    regions = { a = { peer_url = "a:9081" } }
  }

  expect_failures = [var.regions]
}

run "a_capacity_is_positive" {
  command = plan

  variables {
    regions = { a = { peer_url = "http://a", capacity = 0 } }
  }

  expect_failures = [var.regions]
}
