# Builds large hashes of strings and of small records, and drops them, in the hashes' own order.
use strict;
use warnings;

my $total = 0;
for my $round (1 .. 3) {
    my (%text, %records);
    for my $number (1 .. 100_000) {
        my $key = "key-$round-" . ($number * 7919 % 1_000_003);
        $text{$key} = "value " x (1 + $number % 12);
        $records{$key} = { id => $number, tags => [ $round, "tag$number" ] } if $number % 2;
    }
    delete $text{$_} for keys %records;
    $total += keys(%text) + keys(%records);
}
print "$total\n";
