# Adds 1 to n, as many times as asked, with the steps that Hash::Persistent takes.
use strict;
use warnings;
use Data::Dumper;
use Fcntl ':flock';
use JSON::PP;
use Storable qw(nfreeze thaw);

my ($file, $rounds) = @ARGV;
for (1 .. $rounds) {
    my $lock;
    while (1) {
        open $lock, '>>', "$file.lock" or die "open: $!";
        flock $lock, LOCK_EX or die "flock: $!";
        last if ((stat "$file.lock")[1] // 0) == (stat $lock)[1];
        close $lock;
    }
    my $text = do { local $/; open my $in, '<', $file or die "read: $!"; <$in> };
    my ($data, $write);
    if ($text =~ /^\$data = /) {
        eval $text;
        $write = sub { Data::Dumper->new([$data], ['data'])->Sortkeys(1)->Dump };
    } elsif ($text =~ /^\{/) {
        ($data, $write) = (decode_json($text), sub { encode_json($data) });
    } else {
        ($data, $write) = (thaw($text), sub { nfreeze($data) });
    }
    $data->{n}++;
    open my $out, '>', "$file.tmp" or die "write: $!";
    print $out $write->();
    chmod 0644, "$file.tmp" or die "chmod: $!";
    rename "$file.tmp", $file or die "rename: $!";
    close $out or die "close: $!";
    unlink "$file.lock" or die "unlink: $!";
    close $lock;
}
