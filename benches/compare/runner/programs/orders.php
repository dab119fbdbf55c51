<?php
// Builds nested arrays, round-trips them through JSON and serialisation, and groups them.
$total = 0;
for ($round = 0; $round < 5; $round++) {
    $orders = [];
    for ($id = 0; $id < 30000; $id++) {
        $items = array_map(fn ($item) => "item-" . ($id * $item % 997), range(1, 1 + $id % 6));
        $orders[] = ["id" => $id, "customer" => "customer-" . $id % 5000, "items" => $items];
    }
    $orders = unserialize(serialize(json_decode(json_encode($orders), true)));
    $by_customer = [];
    foreach ($orders as $order) {
        $by_customer[$order["customer"]][] = implode(",", $order["items"]);
    }
    $total += count($by_customer, COUNT_RECURSIVE);
}
echo $total, "\n";
