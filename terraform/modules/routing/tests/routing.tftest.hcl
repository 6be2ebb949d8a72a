variables {
  dns_name = "sessions.example.com"
  regions = {
    eu-west = { standby = "us-east", geo = ["EU", "country:NA"], capacity = 500000, peer_url = "http://10.2.0.1:9081" }
    us-east = { standby = "us-west", geo = ["NA", "*"], capacity = 1000000, peer_url = "https://east.example.com/" }
    us-west = { standby = "us-east", geo = ["JP"], capacity = 3000000, peer_url = "https://west.example.com:9443", public_url = "https://w.example.com" }
  }
}

run "continents_countries_and_the_default_are_told_apart" {
  assert {
    condition = { for id, location in output.locations : id => location.region } == {
      continent-EU = "eu-west"
      continent-NA = "us-east"
      country-JP   = "us-west"
      country-NA   = "eu-west"
      default      = "us-east"
    }
    error_message = "A location went to the wrong region."
  }

  assert {
    condition     = output.locations["country-NA"].country == "NA" && output.locations["country-NA"].continent == null
    error_message = "country:NA is Namibia."
  }

  assert {
    condition     = output.locations["continent-NA"].continent == "NA" && output.locations["continent-NA"].country == null
    error_message = "NA is North America."
  }
}

run "clients_fall_back_to_the_standby_before_any_other_region" {
  assert {
    condition = { for id, fallback in output.fallbacks : id => fallback.weight } == {
      "eu-west/us-east" = 1, "eu-west/us-west" = 0
      "us-east/us-west" = 1, "us-east/eu-west" = 0
      "us-west/us-east" = 1, "us-west/eu-west" = 0
    }
    error_message = "Only the standby may have a weight."
  }
}

run "every_two_regions_have_one_link" {
  assert {
    condition     = keys(output.links) == ["eu-west/us-east", "eu-west/us-west", "us-east/us-west"]
    error_message = "The mesh has a missing or doubled link."
  }
}

run "a_standby_keeps_room_for_the_largest_region_it_covers" {
  assert {
    condition     = output.scaling["us-east"] == { min_nodes = 2, max_nodes = 80, target_cpu_percent = 20 }
    error_message = "us-east must be able to take on three times its own load."
  }

  assert {
    condition     = output.scaling["eu-west"] == { min_nodes = 2, max_nodes = 10, target_cpu_percent = 80 }
    error_message = "eu-west is nobody's standby, and needs no spare room."
  }
}

run "hosts_and_ports_come_from_the_urls" {
  assert {
    condition     = output.endpoints["us-east"] == { public_host = "us-east.sessions.example.com", peer_host = "east.example.com", peer_port = 443 }
    error_message = "The defaults are a host under dns_name, and the scheme's port."
  }

  assert {
    condition     = output.endpoints["us-west"] == { public_host = "w.example.com", peer_host = "west.example.com", peer_port = 9443 }
    error_message = "What a URL spells out must be kept."
  }
}

run "bare_regions_still_answer_everyone_and_fall_back" {
  variables {
    regions = {
      a = { peer_url = "http://a" }
      b = { peer_url = "http://b", capacity = 10 }
    }
  }

  assert {
    condition     = keys(output.locations) == ["default"] && output.locations.default.region == "a"
    error_message = "The first region must take the default location."
  }

  assert {
    condition     = output.fallbacks["a/b"].weight == 1
    error_message = "Without a standby, any region will do."
  }

  assert {
    condition     = output.scaling.a.max_nodes == 20 && output.scaling.b.max_nodes == 2
    error_message = "Expected the default capacity for a, and the fewest nodes for b."
  }
}
